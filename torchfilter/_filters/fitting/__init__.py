"""Maximum likelihood without a trainer."""

"""The signal that a call must run on the torch back end."""


class Unfusable(BaseException):
    """Says why a step cannot be fused. It passes through users' code, where `except Exception` must not stop it."""

    def __init__(self, reason: str, model_failed: bool = False) -> None:
        super().__init__(reason)
        self.model_failed = model_failed


class TooLarge(Unfusable):
    """A step has too many operations for the way in which it was being traced."""

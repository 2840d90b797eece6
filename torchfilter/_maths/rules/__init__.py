"""How far a belief moves toward an observation."""

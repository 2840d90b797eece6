"""The mathematics, in plain batched torch that never branches on a value."""

"""The filters: a linearisation, an update rule and a manifold, put together as a module."""

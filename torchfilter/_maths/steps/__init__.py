"""The recurrences that put a linearisation, a form, a rule and a manifold together."""

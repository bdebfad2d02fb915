"""Expressions that are recorded from the users' functions. Knows nothing of models."""

"""The public `ReducedModel` and `Solution`, and the options of a solve. Knows no projection."""

"""The full model and its kinds of term. Knows nothing of bases."""

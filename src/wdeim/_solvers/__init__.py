"""Solvers for batches of small systems. Knows nothing of the full size."""

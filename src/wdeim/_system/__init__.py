"""The reduced equations as one record, and their evaluation. Knows nothing of the full size."""

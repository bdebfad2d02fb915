"""From a full model to a reduced one. Knows nothing of time steps."""

"""The choice of interpolation points."""

"""Interpolation and state estimation in the weighted inner product."""

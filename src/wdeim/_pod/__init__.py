"""Weighted proper orthogonal decomposition."""

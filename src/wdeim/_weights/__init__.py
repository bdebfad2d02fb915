"""Weighted inner products."""

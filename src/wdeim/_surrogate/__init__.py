"""Ranks, validation and sampling for a tolerance."""

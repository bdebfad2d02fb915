"""Delimited text as people and solvers save it. What has two readings is refused."""

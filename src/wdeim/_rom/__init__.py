"""Reduced models: description, Galerkin projection and batched solvers."""

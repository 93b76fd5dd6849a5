"""Sparse Jacobians: their patterns, and their factorisations by SciPy."""

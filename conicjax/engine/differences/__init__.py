"""Gradients by finite differences."""

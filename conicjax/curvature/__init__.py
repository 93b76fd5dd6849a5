"""Curvature models: each takes in steps and gives directions."""

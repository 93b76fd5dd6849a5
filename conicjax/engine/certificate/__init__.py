"""The check of a claim that a point is a minimiser, by curvature that is measured there."""

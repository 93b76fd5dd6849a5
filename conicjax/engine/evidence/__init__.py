"""The evidence that a success needs, from outside the method's own matrix."""

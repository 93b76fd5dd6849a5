"""Searches: each decides how far to go along a direction."""

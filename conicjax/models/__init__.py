"""Conic and extended-conic formulas."""

"""Formulas that are not smooth: their edges, their kinks and their jumps."""

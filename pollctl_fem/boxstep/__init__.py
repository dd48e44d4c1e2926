"""Bounds that are far wider than the best policy needs, or infinite."""

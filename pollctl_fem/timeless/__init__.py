"""Models with no states whose data do not change, so that every step is like the first."""

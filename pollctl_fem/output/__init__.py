"""Results in memory and on disk, and their figures."""

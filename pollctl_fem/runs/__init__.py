"""Results, run folders, checkpoints and what a run prints."""

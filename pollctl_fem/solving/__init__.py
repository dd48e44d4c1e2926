"""One run of a problem: its start, its progress, its checkpoints and its summary."""

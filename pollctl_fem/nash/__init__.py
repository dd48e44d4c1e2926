"""The zones as players who do not cooperate."""

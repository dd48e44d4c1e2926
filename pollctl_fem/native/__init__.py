"""The C: its generator, its compiler and cache, and the hand-written files."""

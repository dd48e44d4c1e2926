"""The lumped finite-element space on the ranks, and the fields and forms on it."""

"""The time step, and the sweeps forward and backward through it."""

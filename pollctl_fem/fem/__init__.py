"""The discrete problem: the lumped space, kernels, compiled loops, the KSP and the sweeps."""

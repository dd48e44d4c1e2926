"""Meshes, and the data that lies on them. Serial: no MPI, no DOLFINx."""

"""What to solve: the schema, expressions, presets and data files. No MPI, no DOLFINx."""

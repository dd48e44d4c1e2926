"""Readers of tables, shapes, rasters and meshes, which return plain arrays."""

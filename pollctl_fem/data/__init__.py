"""Readers of tables, shapes and meshes, which return plain arrays."""

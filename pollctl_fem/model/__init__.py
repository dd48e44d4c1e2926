"""The mathematics, in UFL."""

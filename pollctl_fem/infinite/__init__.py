"""Infinite horizons."""

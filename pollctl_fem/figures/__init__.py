"""Figures and the report's page. They only read a run, and need no display."""

"""Ceilings, floors and budgets on the states and the controls."""

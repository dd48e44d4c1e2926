"""From a scenario to a plain problem."""

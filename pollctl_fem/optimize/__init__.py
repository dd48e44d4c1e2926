"""Methods that see only a value, a gradient and an admissible set."""

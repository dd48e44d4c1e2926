"""The bounds on the controls, and the best step within them."""

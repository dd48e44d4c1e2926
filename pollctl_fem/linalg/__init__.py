"""The linear solvers, and the KSP that calls them."""

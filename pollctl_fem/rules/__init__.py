"""Controls that are uniform in space, periodic in time, or fixed."""

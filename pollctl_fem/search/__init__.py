"""From local runs to the best of several maxima."""

"""The numbers that a policy is made of, which under rules are far fewer than its entries."""

from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.objective import Objective


class Unknowns:
    """Of any objective: all the entries of its policy, as one vector on each rank.

    An objective that knows better has a method `unknowns`, which returns a subclass.
    """

    pairs = 10  # how many steps a quasi-Newton method can afford to remember
    metric: Any = 1.0  # a guess at each one's second derivative, up to a common factor
    spans: Any = 1.0  # about how far each can move

    def __init__(self, objective: Objective, shape: tuple[int, ...]) -> None:
        self._objective, self._shape = objective, shape

    def of(self, policy: Floats) -> Floats:
        """A new vector. Of a gradient, it is the gradient with respect to `products`."""
        return policy.flatten()

    def write(self, vector: Floats, policy: Floats) -> None:
        policy[:] = vector.reshape(self._shape)

    def projected(self, vector: Floats) -> Floats:
        """The nearest admissible vector."""
        return self._objective.project(vector.reshape(self._shape).copy()).ravel()

    def products(self, these: Floats, those: Floats) -> Floats:
        """The inner product of each row of one with each row of the other, over all ranks."""
        found = np.zeros((len(these), len(those)))
        for i, j in np.ndindex(found.shape):
            a, b = these[i].reshape(self._shape), those[j].reshape(self._shape)
            found[i, j] = self._objective.inner(a, b)
        return found

    def gram(self, rows: Floats, factors: Floats) -> Floats:
        """Those of the rows with themselves, with further weights of at least 0."""
        return self.products(rows, factors * rows)

    def are_alike(self, a: Floats, b: Floats) -> bool:
        return self.inner(a - b, a - b) <= 1e-6 * self.inner(b, b)

    def inner(self, a: Floats, b: Floats) -> float:
        return float(self.products(a[None], b[None])[0, 0])


def unknowns_of(objective: Any, policy: Floats) -> Unknowns:
    if hasattr(objective, "unknowns"):
        return objective.unknowns()
    return Unknowns(objective, policy.shape)

"""Many limits on integrals of one formula, as when each of a thousand zones has its own.

They share one term of the Hamiltonian, whose price is a field: the sum of their prices over their
regions. Their amounts are found after each sweep forward. So the compiled code does not grow with
their number.
"""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.limits.limit import Limit, LimitSymbols
from pollctl_fem.limits.prices import side_by_side
from pollctl_fem.model.symbols import Expr, field
from pollctl_fem.native.loops import Arrays
from pollctl_fem.parallel import root_first
from pollctl_fem.sweeps.probes import Probe

FEWEST_TO_POOL = 5  # fewer are faster with a term for each


class Pool:
    """Its `symbols` are as a single limit's, but for the price and the curvature."""

    def __init__(self, limits: list[Limit], amount: Expr, space: Space) -> None:
        from scipy import sparse

        self.limits, self._weights = limits, space.weights
        self.symbols = own = LimitSymbols(limits[0].name)
        own.price, own.curvature = field(own.price.name), field(own.curvature.name)
        self._probe = root_first(space.comm, lambda: Probe([amount]))
        regions = [sparse.csr_matrix(one.region[None]) for one in limits]
        self._regions = sparse.vstack(regions).tocsr()
        self.pricing = side_by_side([one.pricing for one in limits])
        for one in limits:
            one.multiplier = one.pricing.multiplier
        self._in_force = np.hstack([one.scope.factor for one in limits])
        self._price, self._curvature = np.zeros((2, len(self._in_force), len(space.weights)))

    def arrays(self) -> Arrays:
        own, anywhere = self.symbols, self._regions.T @ np.ones(len(self.limits))
        arrays = {
            own.region: np.sign(anywhere),
            own.in_force: np.sign(self._in_force.max(axis=1, keepdims=True)),
        }
        return arrays | {own.price: self._price, own.curvature: self._curvature}

    def amounts(self, arrays: Arrays) -> Floats:
        """(steps + 1, limits), over this rank's nodes."""
        found = np.zeros_like(self._in_force)
        steps = len(found) - (not self.limits[0].is_on_states)
        densities = self._probe.over(arrays, steps)[:, 0]
        found[:steps] = (self._regions @ (densities * self._weights).T).T
        return np.where(self._in_force > 0, self._in_force * found, 0)

    def spread_prices(self) -> None:
        """After its pricing has set them."""
        prices, curvatures = self.pricing.sign * self.pricing.charged, self.pricing.curvature
        self._price[:] = (self._regions.T @ (prices * self._in_force).T).T
        self._curvature[:] = (self._regions.T @ (curvatures * self._in_force**2).T).T

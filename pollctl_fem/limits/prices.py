"""The arithmetic of limits/penalties.py, on arrays that have a row for each time."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pollctl_fem.arrays import Flags, Floats


@dataclass
class Pricing:
    """Its columns, like those of the `amounts`, are the nodes, or one for each integral.

    A sum over time has one row in all but `charged` and `curvature`.
    """

    dt: float
    is_summed: bool
    sign: Floats  # 1 for a ceiling, and −1 for a floor
    measure: Floats  # of an integral, by which its curvature is bounded
    applies: Flags  # where and when the limit does
    bound: Floats
    multiplier: Floats  # μ
    parameter: Floats  # r
    charged: Floats  # the price that the sweeps backward charge for an integral
    curvature: Floats

    def summed(self, amounts: Floats) -> Floats:
        return self.dt * amounts.sum(axis=0, keepdims=True) if self.is_summed else amounts

    def excess(self, amounts: Floats) -> Floats:
        """Below 0 where there is slack."""
        return np.where(self.applies, self.sign * (self.summed(amounts) - self.bound), 0)

    def residual(self, amounts: Floats) -> Floats:
        """The excess, but no more slack than takes the price to 0."""
        least = -self.multiplier / self.parameter
        return np.maximum(self.excess(amounts), least) * self.applies

    def prices(self, amounts: Floats, margin: Floats | float = 0.0) -> Floats:
        """The multiplier that the amounts call for, if the bound is stricter by the margin."""
        wanted = self.multiplier + self.parameter * (self.excess(amounts) + margin)
        return np.maximum(wanted, 0) * self.applies

    def penalties(self, amounts: Floats) -> Floats:
        """Of all the integrals together: at each time, and per unit of time."""
        found, residual = np.zeros(len(amounts)), self.residual(amounts)
        penalties = ((self.multiplier + self.parameter * residual / 2) * residual).sum(axis=1)
        found[-len(penalties) :] = penalties / self.dt if self.is_summed else penalties
        return found

    def charge(self, amounts: Floats) -> None:
        self.charged[:] = self.prices(amounts)
        self.curvature[:] = np.where(self.charged > 0, self.parameter * self.measure, 0)


def side_by_side(parts: list[Pricing]) -> Pricing:
    """One for all these integrals. Each part's arrays become views of its column."""
    stacked: dict[str, Any] = {}
    for name in [one.name for one in fields(Pricing)][2:]:
        stacked[name] = np.hstack([getattr(part, name) for part in parts])
        for column, part in enumerate(parts):
            setattr(part, name, stacked[name][:, column : column + 1])
    return replace(parts[0], **stacked)

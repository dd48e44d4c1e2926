"""The multipliers and prices of the limits, and how far a policy is from meeting them.

limits/penalties.py has the formulas. The stiffness r is one number, the `rigour`, times a profile that
falls with the discount, like the payoff, and with the square of the limit's size at that time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.optimize.objective import DEEPEST, Terms
from pollctl_fem.scenario import declaration
from pollctl_fem.scenario.expressions import Expression

_LOOSE = 0.03  # the share of its firmness that a sum over time gets: Jensen's bound is far too high


@dataclass(frozen=True)
class Worst:
    """Where an amount is highest above its ceiling, or lowest below its floor."""

    amount: float
    bound: float
    allowance: float
    time: float | None
    point: list[float] | None


class Limit:
    """Its arrays have a row for each time and a column for each node, or one for their sum.

    `amounts`, those of an integral at each time, are kept up to date by the sweeps forward.
    """

    def __init__(
        self,
        declared: declaration.Limit,
        is_on_states: bool,
        space: Space,
        ground: Floats,
        times: Floats,
        discount: float,
    ) -> None:
        self.declared, self.name, self._sign = declared, declared.name, declared.sign
        self.is_pointwise = declared.over == "each point"
        self._is_summed = declared.over == "space and time"
        self._space, self._ground, self._times, self._dt = space, ground, times, times[1]
        self._in_force = _in_force(declared, is_on_states, times)[:, None]
        self._applies: Flags = np.ones((1, 1), bool) if self._is_summed else self._in_force > 0
        self._bound = np.where(self._applies, _bound(declared, times, self._applies), 0)
        self._area = space.integral(ground)

        self._discount = np.exp(-np.minimum(discount * times, DEEPEST))[: len(self._bound), None]
        self.multiplier = np.zeros((len(self._bound), len(ground) if self.is_pointwise else 1))
        self._stiffness = np.full_like(self._discount, 1e-300)
        self._rigour = 0.0  # the stiffness at t = 0, or 0 while the limit charges nothing
        self.stiffening = 1.0  # the rigour over the first one
        self.magnitude = 1.0  # of the amounts under ordinary policies
        self.amounts = np.zeros((len(times), 1))
        self._price, self._firmness = np.zeros((2, len(times), 1))
        self.penalties = np.zeros(len(times))  # of each step, per unit of time

    def arrays(self) -> dict[str, Floats]:
        """What the compiled loops know of this limit."""
        arrays = {"ground of": self._ground, "in force": self._in_force}
        if self.is_pointwise:
            arrays |= {"multiplier": self.multiplier, "stiffness": self._stiffness}
            arrays |= {"bound": self._bound}
        else:
            arrays |= {"price": self._price, "firmness": self._firmness}
        return {f"{role} {self.name}": array for role, array in arrays.items()}

    @property
    def is_charging(self) -> bool:
        return self._rigour > 0

    def measure(self, samples: Sequence[Floats]) -> None:
        """Take the magnitude from the amounts of some policies."""
        largest = [self._space.largest(np.abs(self._summed(amounts))) for amounts in samples]
        self.magnitude = max(largest) or 1.0

    def begin(self, penalty: float) -> None:
        """Charge so much for an excess, throughout, of the limit's own size."""
        rigour = 2 * penalty / self._total(np.where(self._applies, self._discount, 0))
        self.adopt(Terms(np.zeros(1), rigour, 1.0, self.magnitude))

    def stiffen(self, factor: float) -> None:
        rigour, stiffening = factor * self._rigour, factor * self.stiffening
        self.adopt(Terms(self.multiplier, rigour, stiffening, self.magnitude))

    def terms(self) -> Terms:
        return Terms(self.multiplier.copy(), self._rigour, self.stiffening, self.magnitude)

    def adopt(self, terms: Terms) -> None:
        self.multiplier[:] = terms.multiplier
        self._rigour, self.stiffening = terms.rigour, terms.stiffening
        self.magnitude = terms.magnitude
        sizes = np.maximum(self._sizes(), self.magnitude / 5)  # a tiny bound must start softly too
        self._stiffness[:] = np.maximum(self._rigour * self._discount / sizes**2, 1e-300)

    def record(self, column: Floats, first: int) -> None:
        """Take what a sweep forward summed from step `first` on: penalties, or else amounts."""
        if self.is_pointwise:
            self.penalties[first:] = column[first:]
            return
        self.amounts[first:, 0] = column[first:]
        self.reprice()

    def reprice(self) -> None:
        """Of an integral, at its present `amounts`."""
        if self.is_pointwise or not self.is_charging:
            return
        shortfall = self._residual(self.amounts)
        penalties = ((self.multiplier + self._stiffness * shortfall / 2) * shortfall)[:, 0]
        self._price[:] = self.prices(self.amounts)
        measure = self._area * (_LOOSE * self._dt * self._in_force.sum() if self._is_summed else 1)
        self._firmness[:] = np.where(self._price > 0, self._stiffness * measure, 0)
        self.penalties[-len(penalties) :] = penalties / self._dt if self._is_summed else penalties

    def prices(self, amounts: Floats) -> Floats:
        """The multiplier that the amounts call for."""
        wanted = self.multiplier + self._stiffness * self._excess(amounts)
        return np.where(self._where() & self.is_charging, np.maximum(wanted, 0), 0)

    def price(self, amounts: Floats) -> float:
        """The gain from easing the bound by a unit, wherever and whenever it applies."""
        return self._total(self.prices(amounts))

    def miss(self, amounts: Floats) -> float:
        """In allowances: the largest excess, or the largest slack that still has a price."""
        return self._space.largest(np.abs(self._residual(amounts)) / self._allowances())

    def is_pinned(self, amounts: Floats) -> bool:
        """Whether a price holds some amount at exactly 0, which any higher one would do too."""
        is_exact = (self._bound == 0) & (self._excess(amounts) == 0)
        return self._total(np.where(is_exact, self.prices(amounts), 0)) > 0.01 * self.price(amounts)

    def doubt(self, first: int = 0) -> float:
        """What the allowances from that step on are worth, at the multipliers."""
        worth = self.multiplier * self._allowances()
        if self._is_summed:
            return self._total(worth) * float(self._in_force[first:].any())
        return self._total(worth[first:])

    def slackness(self, amounts: Floats) -> float:
        """What the excess and the slack are worth at the prices."""
        return self._total(self.prices(amounts) * np.abs(self._excess(amounts)))

    def stake(self, amounts: Floats) -> float:
        """What taking the prices as the next multipliers would change the penalty by."""
        return self._total(self._stiffness * self._residual(amounts) ** 2) / 2

    def worst(self, amounts: Floats) -> Worst:
        excess, found = np.where(self._where(), self._excess(amounts), -np.inf), []
        if excess.size:
            rounded = np.round(excess / self._sizes(), 9)  # so that round-off decides no tie
            step, node = np.unravel_index(rounded.argmax(), excess.shape)
            bound = float(self._bound[step, 0])
            worst = Worst(
                bound + self._sign * float(excess[step, node]),
                bound,
                float(self._allowances()[step, 0]),
                None if self._is_summed else round(float(self._times[step]), 12),
                self._space.points[node].tolist() if self.is_pointwise else None,
            )
            order = self._space.ids[node] if self.is_pointwise else 0
            found.append(((-rounded[step, node], step, order), worst))
        return min(self._space.comm.allreduce(found), key=lambda entry: entry[0])[1]

    def paths(self, amounts: Floats) -> Sequence[Floats]:
        """At each time: the amount, and the price of a unit for a unit of time.

        At each point, they are the worst amount and the integral of the price. The amount is NaN
        while the limit does not apply.
        """
        prices = np.broadcast_to(self.prices(amounts), amounts.shape)
        blank = np.where(self._in_force[:, 0] > 0, 0, np.nan)
        if not self.is_pointwise:
            return amounts[:, 0] + blank, (prices * self._in_force)[:, 0]
        own = np.max(self._sign * amounts, axis=1, where=self._ground > 0, initial=-np.inf)
        worst = self._sign * np.max(self._space.comm.allgather(own), axis=0)
        return worst + blank, self._space.sum(prices @ self._space.weights)

    def _sizes(self) -> Floats:
        """That of the bound at each time. Where it is 0, or nearly, the amounts lend theirs."""
        sizes = np.abs(self._bound)
        if not sizes.any():
            return sizes + self.magnitude
        return np.maximum(sizes, 0.01 * min(sizes.max(), self.magnitude))

    def _allowances(self) -> Floats:
        return self.declared.tolerance * self._sizes()

    def _summed(self, amounts: Floats) -> Floats:
        return self._dt * amounts.sum(keepdims=True) if self._is_summed else amounts

    def _excess(self, amounts: Floats) -> Floats:
        return self._sign * (self._summed(amounts) - self._bound)

    def _residual(self, amounts: Floats) -> Floats:
        """The excess, but no more slack than takes the price to 0."""
        least = -self.multiplier / self._stiffness
        return np.where(self._where(), np.maximum(self._excess(amounts), least), 0)

    def _where(self) -> Flags:
        return self._applies & (self._ground > 0) if self.is_pointwise else self._applies

    def _total(self, values: Floats) -> float:
        """Over all that the limit holds for separately."""
        if self._is_summed:
            return float(values.sum())
        if not self.is_pointwise:
            return self._dt * float(values.sum())
        return self._dt * self._space.integral(values.sum(axis=0) * self._ground)


def _in_force(limit: declaration.Limit, is_on_states: bool, times: Floats) -> Floats:
    """1 at each time at which the limit holds. A step counts if it begins within `during`."""
    holds, slack = np.ones(len(times), dtype=bool), 1e-6 * times[1]
    holds[0 if is_on_states else -1] = False
    if limit.during:
        start, end = limit.during
        holds &= (times > start - slack) & (times < end + (slack if is_on_states else -slack))
    if not holds.any():
        raise InputError(
            f"limits.{limit.name}.during holds no time step at which the limit applies. Widen it, "
            f"between 0 and {times[-1]:g}."
        )
    return holds.astype(float)


def _bound(limit: declaration.Limit, times: Floats, applies: Flags) -> Floats:
    if isinstance(limit.bound.value, float):
        return np.array(limit.bound.value)
    values = Expression(limit.bound.value, ["t"])(t=times[:, None])
    if (is_bad := applies & ~np.isfinite(values)).any():
        time = times[is_bad.argmax()]
        raise InputError(f"{limit.bound.key} is not finite at t = {time:g}. Correct it.")
    return values

"""The multipliers and prices of a limit, and how far a policy is from meeting it.

limits/penalties.py has the formulas. The penalty parameter r is one number, its `level`, times a
profile that falls with the discount, like the payoff, and with the square of the limit's size at
that time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.model.symbols import field, scalar
from pollctl_fem.native.loops import Arrays
from pollctl_fem.scenario import declaration
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.search.local import DEEPEST

# The share of its curvature that a sum over time gets: Jensen's bound is far too high.
_LOOSE = 0.03


class LimitSymbols:
    """Those whose arrays a `Limit` has."""

    def __init__(self, name: str) -> None:
        self.region, self.in_force = field(f"region of {name}"), scalar(f"in force {name}")
        self.multiplier, self.bound = field(f"multiplier {name}"), scalar(f"bound {name}")
        self.penalty_parameter = scalar(f"penalty parameter {name}")
        self.price, self.curvature = scalar(f"price {name}"), scalar(f"hidden curvature {name}")


@dataclass(frozen=True)
class Multipliers:
    """All that the method has learnt of a limit."""

    multiplier: Floats
    level: float  # the penalty parameter at t = 0, or 0 while the limit has no penalty
    growth: float  # the level over the first one
    magnitude: float  # of the amounts under ordinary policies

    def softened(self) -> "Multipliers":
        """With the first level."""
        return Multipliers(self.multiplier, self.level / self.growth, 1.0, self.magnitude)

    def unpriced(self) -> "Multipliers":
        return replace(self, multiplier=np.zeros(1))


@dataclass(frozen=True)
class Worst:
    """Where an amount is highest above its ceiling, or lowest below its floor."""

    amount: float
    bound: float
    allowance: float
    time: float | None
    point: list[float] | None


class Limit:
    """Its arrays, like the `amounts` that it is given, have a row for each time and a column for
    each node, or one for their integral."""

    def __init__(
        self,
        declared: declaration.Limit,
        is_on_states: bool,
        space: Space,
        region: Floats,
        times: Floats,
        discount: float,
    ) -> None:
        self.declared, self.name, self._sign = declared, declared.name, declared.sign
        self.is_on_states = is_on_states
        self.is_pointwise = declared.over == "each point"
        self._is_summed = declared.over == "space and time"
        self._space, self._region, self._times, self._dt = space, region, times, times[1]
        self._in_force = _in_force(declared, is_on_states, times)[:, None]
        self._applies: Flags = np.ones((1, 1), bool) if self._is_summed else self._in_force > 0
        self._bound = np.where(self._applies, _bound(declared, times, self._applies), 0)
        self._area = space.integral(region)

        self._discount = np.exp(-np.minimum(discount * times, DEEPEST))[: len(self._bound), None]
        self.multiplier = np.zeros((len(self._bound), len(region) if self.is_pointwise else 1))
        self._parameter = np.full_like(self._discount, 1e-300)  # r
        self._level, self.growth, self.magnitude = 0.0, 1.0, 1.0
        self._price, self._curvature = np.zeros((2, len(times), 1))

    def arrays(self) -> Arrays:
        own = LimitSymbols(self.name)
        arrays = {own.region: self._region, own.in_force: self._in_force}
        if not self.is_pointwise:
            return arrays | {own.price: self._price, own.curvature: self._curvature}
        arrays |= {own.multiplier: self.multiplier, own.bound: self._bound}
        return arrays | {own.penalty_parameter: self._parameter}

    @property
    def has_penalty(self) -> bool:
        return self._level > 0

    def measure(self, samples: Sequence[Floats]) -> None:
        """Take the magnitude from the amounts of some policies."""
        largest = [self._space.largest(np.abs(self._summed(amounts))) for amounts in samples]
        self.magnitude = max(largest) or 1.0

    def begin(self, penalty: float) -> None:
        """Charge so much for an excess, throughout, of the limit's own size."""
        level = 2 * penalty / self._total(np.where(self._applies, self._discount, 0))
        self.adopt(Multipliers(np.zeros(1), level, 1.0, self.magnitude))

    def scale_penalty(self, factor: float) -> None:
        level, growth = factor * self._level, factor * self.growth
        self.adopt(Multipliers(self.multiplier, level, growth, self.magnitude))

    def multipliers(self) -> Multipliers:
        return Multipliers(self.multiplier.copy(), self._level, self.growth, self.magnitude)

    def adopt(self, other: Multipliers) -> None:
        self.multiplier[:] = other.multiplier
        self._level, self.growth, self.magnitude = other.level, other.growth, other.magnitude
        sizes = np.maximum(self._sizes(), self.magnitude / 5)  # a tiny bound must start softly too
        self._parameter[:] = np.maximum(self._level * self._discount / sizes**2, 1e-300)

    def penalties(self, column: Floats) -> Floats:
        """At each time, per unit of time, from the limit's column of a trajectory's sums."""
        if self.is_pointwise:
            return column[:, 0]
        found = np.zeros(len(column))
        if self.has_penalty:
            residual = self._residual(column)
            penalties = ((self.multiplier + self._parameter * residual / 2) * residual)[:, 0]
            found[-len(penalties) :] = penalties / self._dt if self._is_summed else penalties
        return found

    def set_prices(self, column: Floats) -> None:
        """Those that the sweeps backward charge for an integral, from the same column."""
        if self.is_pointwise:
            return
        measure = self._area
        if self._is_summed:
            measure *= _LOOSE * self._dt * self._in_force.sum()
        self._price[:] = self.prices(column)
        self._curvature[:] = np.where(self._price > 0, self._parameter * measure, 0)

    def prices(self, amounts: Floats) -> Floats:
        """The multiplier that the amounts call for."""
        wanted = self.multiplier + self._parameter * self._excess(amounts)
        return np.where(self._where() & self.has_penalty, np.maximum(wanted, 0), 0)

    def price(self, amounts: Floats) -> float:
        """The gain from easing the bound by a unit, wherever and whenever it applies."""
        return self._total(self.prices(amounts))

    def violation(self, amounts: Floats) -> float:
        """In allowances: the largest excess, or the largest slack that still has a price."""
        return self._space.largest(np.abs(self._residual(amounts)) / self._allowances())

    def is_pinned(self, amounts: Floats) -> bool:
        """Whether a price holds some amount at exactly 0, which any higher one would do too."""
        is_exact = (self._bound == 0) & (self._excess(amounts) == 0)
        return self._total(np.where(is_exact, self.prices(amounts), 0)) > 0.01 * self.price(amounts)

    def uncertainty(self, first: int = 0) -> float:
        """What the allowances from that step on are worth, at the multipliers."""
        worth = self.multiplier * self._allowances()
        if self._is_summed:
            return self._total(worth) * float(self._in_force[first:].any())
        return self._total(worth[first:])

    def slackness(self, amounts: Floats) -> float:
        """What the excess and the slack are worth at the prices."""
        return self._total(self.prices(amounts) * np.abs(self._excess(amounts)))

    def pending_change(self, amounts: Floats) -> float:
        """What taking the prices as the next multipliers would change the penalty by."""
        return self._total(self._parameter * self._residual(amounts) ** 2) / 2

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
        own = np.max(self._sign * amounts, axis=1, where=self._region > 0, initial=-np.inf)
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
        least = -self.multiplier / self._parameter
        return np.where(self._where(), np.maximum(self._excess(amounts), least), 0)

    def _where(self) -> Flags:
        return self._applies & (self._region > 0) if self.is_pointwise else self._applies

    def _total(self, values: Floats) -> float:
        """Over all that the limit holds for separately."""
        if self._is_summed:
            return float(values.sum())
        if not self.is_pointwise:
            return self._dt * float(values.sum())
        return self._dt * self._space.integral(values.sum(axis=0) * self._region)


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

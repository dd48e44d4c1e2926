"""The multipliers and prices of a limit, and how far a policy is from meeting it.

limits/penalties.py has the formulas. The penalty parameter r is one number, its `level`, times a
profile that falls with the discount, like the payoff, and with the square of the limit's size at
that time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.limits.prices import Pricing
from pollctl_fem.limits.scope import Scope
from pollctl_fem.model.symbols import field, scalar
from pollctl_fem.native.loops import Arrays
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.relaxation import Multipliers, Relaxation, Review
from pollctl_fem.scenario import declaration
from pollctl_fem.search.local import DEEPEST
from pollctl_fem.sweeps.trajectory import Trajectory

# The share of its curvature that a sum over time gets: Jensen's bound is far too high.
_LOOSE = 0.03
_LARGE, _LEEWAY = 0.02, 0.7  # an excess relative to the size, and the share of it that may stay
_MARGIN = 3  # over the largest excess; see `Limit.review`
_NO_PENALTY = 1e-300
_SOFT = 0.5  # the first penalty for an excess of the limit's own size, relative to the terms


class LimitSymbols:
    """Those whose arrays a `Limit` has."""

    def __init__(self, name: str) -> None:
        self.region, self.in_force = field(f"region of {name}"), scalar(f"in force {name}")
        self.multiplier, self.bound = field(f"multiplier {name}"), scalar(f"bound {name}")
        self.penalty_parameter = scalar(f"penalty parameter {name}")
        self.price, self.curvature = scalar(f"price {name}"), scalar(f"hidden curvature {name}")


@dataclass(frozen=True)
class Worst:
    """Where an amount is highest above its ceiling, or lowest below its floor."""

    amount: float
    bound: float
    allowance: float
    time: float | None
    point: list[float] | None


class Limit(Relaxation):
    """Its arrays, like the `amounts` that it is given, have a row for each time and a column for
    each node, or one for their integral. `read` finds them in a problem's trajectory."""

    is_limit = True

    def __init__(
        self,
        declared: declaration.Limit,
        scope: Scope,
        problem: Problem,
        read: Callable[[Problem, "Limit", Trajectory], Floats],
    ) -> None:
        space, scheme, self._read = problem.space, problem.scheme, read
        self.declared, self.name, self._sign = declared, declared.unique_name, declared.sign
        self.scope, self.region, self.in_force = scope, scope.region, scope.in_force
        self.is_on_states, self.is_pointwise = scope.is_on_states, declared.over == "each point"
        self._is_summed = declared.over == "space and time"
        self._space, self._dt = space, scheme.dt
        self._times = scheme.times if self.is_on_states else scheme.data_times
        self.pricing = self._pricing(problem)
        super().__init__(self.pricing.multiplier)
        depths = problem.declaration.discount.value * scheme.elapsed[: len(self.multiplier), None]
        self.discount = np.exp(-np.minimum(depths, DEEPEST))

    def arrays(self) -> Arrays:
        own, pricing = LimitSymbols(self.name), self.pricing
        arrays = {own.region: self.region, own.in_force: self.scope.factor}
        if not self.is_pointwise:
            return arrays | {own.price: pricing.charged, own.curvature: pricing.curvature}
        arrays |= {own.multiplier: pricing.multiplier, own.bound: pricing.bound}
        return arrays | {own.penalty_parameter: pricing.parameter}

    def sample(self, problem: Problem, trajectory: Trajectory) -> Floats:
        return self._read(problem, self, trajectory)

    def measure(self, amounts: Floats) -> None:
        """Take the magnitude from a policy that is only evaluated."""
        self.magnitude = self._space.largest(np.abs(self.pricing.summed(amounts))) or 1.0

    def begin(self, samples: Sequence[Floats], scale: float) -> None:
        """The magnitude is that of the excess, or of its change between the policies, which are the
        same wherever a constant is written. A slack counts only up to the amount, since the bound
        may mean no more than "large". A bound of 0 takes its size from the more moderate policy."""
        sizes = []
        for amounts in samples:
            excess = self.pricing.excess(amounts)
            slack = np.minimum(-excess, np.abs(self.pricing.summed(amounts)))
            sizes.append(self._space.largest(np.maximum(excess, slack)))
        change = self.pricing.excess(samples[0]) - self.pricing.excess(samples[-1])
        self.magnitude = max(*sizes, self._space.largest(np.abs(change)) / 2) or 1.0
        if not self.pricing.bound.any():
            self.magnitude = max(min(filter(None, sizes), default=1.0), 0.01 * self.magnitude)
        level = 2 * _SOFT * scale / self._total(self.discount)
        self.adopt(Multipliers(np.zeros(1), level, 1.0, self.magnitude))

    def review(self, problem: Problem, trajectory: Trajectory) -> Review:
        """Once its excess and slack are worth next to nothing, it only remains to meet the limit.

        Diffusion makes single nodes hard to move, and all of them together easy. So the next round
        then aims at a margin, which is the same for all.
        """
        amounts, space = self.sample(problem, trajectory), self._space
        excess, prices = np.maximum(self.pricing.excess(amounts), 0), self.prices(amounts)
        slackness = self._total(prices * np.abs(self.pricing.excess(amounts)))
        tolerated = problem.setup.scenario.optimizer.tolerance * trajectory.value.scale
        violation = space.largest(excess / self._allowances())
        if violation <= 1 and slackness < tolerated + min(self.uncertainty(), 10 * tolerated):
            prices = self.multiplier.copy()
        elif slackness < tolerated:
            largest = np.max(space.comm.allgather(excess.max(axis=1, initial=0)), axis=0)
            prices = self.pricing.prices(amounts, _MARGIN * largest[:, None])
        else:
            violation = space.largest(np.abs(self.pricing.residual(amounts)) / self._allowances())
        return Review(violation, prices, slackness, excess, space.largest(excess))

    def overrun(self, problem: Problem, trajectory: Trajectory) -> float:
        return self.review(problem, trajectory).overrun

    def is_met(self, problem: Problem, trajectory: Trajectory) -> bool:
        excess = self.review(problem, trajectory).excess
        return self._space.largest(excess / self._allowances()) <= 1

    def give_leeway(self, review: Review) -> bool:
        """A multiplier that is lower by r s acts as a bound that is easier by s."""
        if not self._space.largest(review.excess / self._sizes()) > _LARGE:
            return False
        self.multiplier -= self.pricing.parameter * _LEEWAY * review.excess
        return True

    def pending_change(self, problem: Problem, trajectory: Trajectory) -> float:
        """What taking the prices as the next multipliers would change the penalty by."""
        residual = self.pricing.residual(self.sample(problem, trajectory))
        return self._total(self.pricing.parameter * residual**2) / 2

    def adopt(self, other: Multipliers) -> None:
        super().adopt(other)
        sizes = np.maximum(self._sizes(), self.magnitude / 5)  # a tiny bound must start softly too
        self.pricing.parameter[:] = np.maximum(self.level * self.discount / sizes**2, _NO_PENALTY)

    def prices(self, amounts: Floats) -> Floats:
        return self.pricing.prices(amounts) * self.has_penalty

    def price(self, amounts: Floats) -> float:
        """The gain from easing the bound by a unit, wherever and whenever it applies."""
        return self._total(self.prices(amounts))

    def worth_of(self, amounts: Floats, easing: Floats) -> float:
        """The same for an easing that differs from time to time."""
        return self._total(self.prices(amounts) * easing)

    def is_pinned(self, amounts: Floats) -> bool:
        """Whether a price holds some amount at exactly 0, which any higher one would do too."""
        is_exact = (self.pricing.bound == 0) & (self.pricing.excess(amounts) == 0)
        return self._total(np.where(is_exact, self.prices(amounts), 0)) > 0.01 * self.price(amounts)

    def uncertainty(self, first: int = 0) -> float:
        """What the allowances from that step on are worth, at the multipliers."""
        worth = np.maximum(self.multiplier, 0) * self._allowances()
        if self._is_summed:
            return self._total(worth) * float(self.in_force[first:].any())
        return self._total(worth[first:])

    def worst(self, amounts: Floats) -> Worst:
        excess, found = np.where(self.pricing.applies, self.pricing.excess(amounts), -np.inf), []
        if excess.size:
            rounded = np.round(excess / self._sizes(), 9)  # so that round-off decides no tie
            step, node = np.unravel_index(rounded.argmax(), excess.shape)
            bound = float(self.pricing.bound[step, 0])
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
        blank = np.where(self.in_force[:, 0] > 0, 0, np.nan)
        if not self.is_pointwise:
            return amounts[:, 0] + blank, (prices * self.in_force)[:, 0]
        own = np.max(self._sign * amounts, axis=1, where=self.region > 0, initial=-np.inf)
        worst = self._sign * np.max(self._space.comm.allgather(own), axis=0)
        return worst + blank, self._space.sum(prices @ self._space.weights)

    def _pricing(self, problem: Problem) -> Pricing:
        times, is_summed = self._times, self._is_summed
        applies = np.ones((1, 1)) if is_summed else self.in_force
        setting = self.declared.bound
        values = setting.value if setting.is_number else self.scope.bound(setting, problem)
        bound = np.where(applies, values, 0)
        measure = self._space.integral(self.region)
        if is_summed:
            measure *= _LOOSE * self._dt * self.in_force.sum()
        if self.is_pointwise:
            applies = applies * (self.region > 0)
        return Pricing(
            dt=self._dt,
            is_summed=is_summed,
            sign=np.full((1, 1), float(self._sign)),
            measure=np.full((1, 1), measure),
            applies=applies > 0,
            bound=bound,
            multiplier=np.zeros(applies.shape),
            parameter=np.full(bound.shape, _NO_PENALTY),
            charged=np.zeros((len(times), 1)),
            curvature=np.zeros((len(times), 1)),
        )

    def _sizes(self) -> Floats:
        """That of the bound at each time. Where it is 0, or nearly, or where it dwarfs all that a
        policy can change, the amounts lend theirs."""
        sizes = np.abs(self.pricing.bound)
        if not sizes.any():
            return sizes + self.magnitude
        if self.has_penalty:
            sizes = np.minimum(sizes, 10 * self.magnitude)
        return np.maximum(sizes, 0.01 * min(sizes.max(), self.magnitude))

    def _allowances(self) -> Floats:
        return self.declared.tolerance * self._sizes()

    def _total(self, values: Floats) -> float:
        """Over all that the limit holds for separately."""
        if self._is_summed:
            return float(values.sum())
        if not self.is_pointwise:
            return self._dt * float(values.sum())
        return self._dt * self._space.integral(values.sum(axis=0) * self.region)

"""What an optimiser sees of a problem, and what it gives back.

Every number here is the same on all ranks, so that all take the same decisions.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.status import Status

ROUND_OFF = 1e-14  # of an objective, relative to its terms


@dataclass(frozen=True)
class Value:
    """The objective, with the terms that it is the sum of."""

    terms: dict[str, float]
    signs: Mapping[str, int]
    penalty: float = 0.0  # a part that only guides the search, and is not reported

    @cached_property
    def objective(self) -> float:
        return sum(self.signs[name] * term for name, term in self.terms.items()) - self.penalty

    @cached_property
    def scale(self) -> float:
        """What the gap is measured against."""
        return sum(map(abs, self.terms.values())) + abs(self.penalty)

    def without_penalty(self) -> "Value":
        return Value(self.terms, self.signs)

    def plus(self, other: "Value", factor: int = 1) -> "Value":
        terms = {name: term + factor * other.terms[name] for name, term in self.terms.items()}
        return Value(terms, self.signs, self.penalty + factor * other.penalty)


UNDEFINED = Value({}, {}, penalty=math.inf)  # its objective is −∞

# That of sweeps/trajectory.py. A method reads its `policy`, `value`, `is_finite` and `is_current`.
Trajectory = Any


class Objective(Protocol):
    """A function of the policy, to be maximised. A method may ask for more by its own protocol."""

    def evaluate(self, policy: Floats) -> Trajectory:
        """Sweep forward. Raises NotFiniteError, with the reason, if the objective is undefined."""

    def attempt(self, policy: Floats) -> Trajectory:
        """The same for a trial, whose objective is then −∞."""

    def gradient(self, trajectory: Trajectory, out: Floats) -> float:
        """Sweep backward along the latest trajectory. Writes the gradient with respect to `inner`,
        and returns the Frank–Wolfe gap. May raise NotFiniteError."""

    def project(self, policy: Floats) -> Floats:
        """Move the policy, in place, to the nearest admissible one, and return it."""

    def inner(self, a: Floats, b: Floats) -> float:
        """The inner product of two policies, over space and time."""


@dataclass(frozen=True)
class Iterate:
    """While a method is under way, the `trajectory` may be that of a point close to the policy."""

    policy: Floats
    value: Value
    gap: float
    trajectory: Trajectory
    feedback_gap: float | None = None  # only where unstable dynamics make `gap` far larger

    @property
    def objective(self) -> float:
        return self.value.objective

    def meets(self, tolerance: float) -> bool:
        gap = self.gap if self.feedback_gap is None else self.feedback_gap
        return gap <= tolerance * self.value.scale


def measured(objective: Objective, trajectory: Trajectory, gradient: Floats) -> Iterate:
    """The latest trajectory as an iterate. Writes its gradient."""
    gap = objective.gradient(trajectory, gradient)
    return Iterate(trajectory.policy, trajectory.value, gap, trajectory)


@dataclass(frozen=True)
class Outcome:
    status: Status
    best: Iterate
    notes: tuple[str, ...] = ()
    start_notes: tuple[str, ...] = ()  # these still hold after a later run has carried on
    debt: float = 0.0  # by how much, at most, the objective overstates what can be had


# Sees each iterate and the best so far, whose arrays are reused later. It stops the search by
# returning a status.
Watcher = Callable[[Iterate, Iterate], Status | None]

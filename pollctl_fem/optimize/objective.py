"""What an optimiser sees of a problem, and what it gives back.

Every number here is the same on all ranks, so that all take the same decisions. Short arrays
have a number for each block of controls: those of a joint bound, or a single one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from pollctl_fem.arrays import Floats

FINISHED = ("converged", "evaluated")  # the statuses of a run that needs no more work


@dataclass(frozen=True)
class Value:
    terms: dict[str, float]
    signs: Mapping[str, int]

    @property
    def objective(self) -> float:
        return sum(self.signs[name] * term for name, term in self.terms.items())

    @property
    def scale(self) -> float:
        """What the gap is measured against."""
        return sum(map(abs, self.terms.values()))


@dataclass(frozen=True)
class Slope:
    gap: float
    along: Floats  # ⟨gradient, policy − previous⟩


@dataclass(frozen=True)
class Move:
    slope: Floats  # ⟨gradient, step⟩
    size: Floats  # the step's squared length in the metric
    bend: Floats  # the local curvature along the step


@dataclass(frozen=True)
class Iterate:
    policy: Floats
    value: Value
    gap: float

    @property
    def objective(self) -> float:
        return self.value.objective

    def meets(self, tolerance: float) -> bool:
        return self.gap <= tolerance * self.value.scale


@dataclass(frozen=True)
class Outcome:
    status: str
    best: Iterate
    notes: tuple[str, ...] = ()


# Sees each iterate and the best so far, whose arrays are reused later. True asks for a stop.
Watcher = Callable[[Iterate, Iterate], bool]


class Admissible(Protocol):
    def zeros(self) -> Floats: ...
    def least(self) -> Floats: ...
    def centre(self) -> Floats: ...
    def random(self, seed: Sequence[int]) -> Floats: ...
    def project(self, policy: Floats) -> Floats: ...
    def inner(self, a: Floats, b: Floats) -> float: ...


class Objective(Protocol):
    """All but `evaluate` and `attempt` need their `policy` to be the last one evaluated."""

    blocks: int

    @property
    def admissible(self) -> Admissible: ...

    def evaluate(self, policy: Floats) -> Value:
        """Raises NotFiniteError where the objective is undefined."""

    def attempt(self, policy: Floats) -> Value | None:
        """The same, but None in place of the error, whose message takes time to find."""

    def linearize(self, policy: Floats, previous: Floats, out: Floats) -> Slope:
        """Write the gradient to `out`, which may be `previous`. May raise NotFiniteError."""

    def ascend(self, policy: Floats, gradient: Floats, lengths: Floats, curved: bool) -> Move:
        """Overwrite the gradient with a projected step along it, in the problem's own metric."""

    def release(self) -> None:
        """Let go of the arrays that were passed in."""

    def respond(self, policy: Floats, out: Floats) -> float:
        """Write each node's best response to the costates, and return the gain it promises."""


def measured(objective: Objective, policy: Floats, gradient: Floats) -> Iterate:
    """The policy with its value and gap. Writes its gradient."""
    value = objective.evaluate(policy)
    return Iterate(policy, value, objective.linearize(policy, policy, gradient).gap)

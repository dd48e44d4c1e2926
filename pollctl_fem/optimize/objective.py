"""What an optimiser sees of a problem, and what it gives back.

Every number here is the same on all ranks, so that all take the same decisions. Short arrays
have a number for each block of controls: those of a joint bound, or a single one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from pollctl_fem.arrays import Floats

FINISHED = ("converged", "evaluated")  # the statuses of a run that needs no more work
ROUND_OFF = 1e-14  # of an objective, relative to its terms
PATIENCE = 50  # iterations with neither a better objective nor a smaller gap
DEEPEST = 250  # ρt, beyond which the discounted terms come too near underflow
FIRST_JUMP = 1e-3  # the relative gap at which the costates are settled enough to jump by


@dataclass(frozen=True)
class Value:
    terms: dict[str, float]
    signs: Mapping[str, int]
    penalty: float = 0.0  # of the limits, while a search is on its way to meet them

    @cached_property
    def objective(self) -> float:
        return sum(self.signs[name] * term for name, term in self.terms.items()) - self.penalty

    @cached_property
    def scale(self) -> float:
        """What the gap is measured against."""
        return sum(map(abs, self.terms.values())) + abs(self.penalty)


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
class Stride:
    """How boldly to plan. reduced/expansion.py explains each."""

    damping: float
    momentum: float = 0.0
    caution: float = 0.0
    reach: float = 1.0


@dataclass(frozen=True)
class Plan:
    gap: float  # with feedback in the later steps
    promise: float  # what following the plan should gain


@dataclass(frozen=True)
class Part:
    """The steps from some time on."""

    time: float
    value: Value
    gap: float
    scale: float  # what the gap is held against: its own terms, or the whole's if those were now
    doubt: float  # by how much more the limits' tolerances let the gap exceed that


@dataclass(frozen=True)
class Terms:
    """On which a limit charges."""

    multiplier: Floats
    rigour: float
    stiffening: float
    magnitude: float


@dataclass(frozen=True)
class Iterate:
    policy: Floats
    value: Value
    gap: float
    feedback_gap: float | None = None  # only where unstable dynamics make `gap` far larger

    @property
    def objective(self) -> float:
        return self.value.objective

    def meets(self, tolerance: float) -> bool:
        gap = self.gap if self.feedback_gap is None else self.feedback_gap
        return gap <= tolerance * self.value.scale


@dataclass(frozen=True)
class Outcome:
    status: str
    best: Iterate
    notes: tuple[str, ...] = ()
    debt: float = 0.0  # what it would cost, cautiously, to mend the limits that it still breaks
    start_notes: tuple[str, ...] = ()  # these still hold after a later run has carried on


# Sees each iterate and the best so far, whose arrays are reused later. To stop the search it
# returns the status to end with: "interrupted", or a word of the caller's own.
Watcher = Callable[[Iterate, Iterate], str | None]


class Admissible(Protocol):
    def zeros(self) -> Floats: ...
    def least(self) -> Floats: ...
    def centre(self) -> Floats: ...
    def random(self, seed: Sequence[int]) -> Floats: ...
    def steady(self, unlike: Floats) -> Iterator[Floats]: ...
    def project(self, policy: Floats) -> Floats: ...
    def inner(self, a: Floats, b: Floats) -> float: ...


class Planner(Protocol):
    """Sweeps with feedback. They work in one policy array, the trial."""

    kept: Floats

    def plan(self, accepted: bool, stride: Stride) -> Plan | None:
        """Keep the last trial if it is `accepted`, put the reference in its place, and sweep
        backward. None says that something is not finite."""

    def restore(self) -> None:
        """Put the kept policy and its states back in the trial's place."""

    def follow(self) -> Value | None:
        """Sweep forward by the plan, which turns the reference into a new trial."""

    def jump(self) -> tuple[Value | None, float]:
        """The same, with each node's best response; also what those promised beyond the plan."""


class Paths(Protocol):
    def cross(self, first: Floats, second: Floats, seed: Sequence[int]) -> Floats:
        """A new policy: like the second in a random part of the domain, and else the first."""

    def splice(self, first: Floats, second: Floats, share: float) -> Floats:
        """A new policy: the first for this share of the time that counts, and then the second."""

    def delay(self, policy: Floats, seed: Sequence[int]) -> Floats:
        """A new policy, which goes through a random stretch of this one's path twice."""

    def sketch(self) -> Floats:
        """The states of the last sweep, at a few times."""

    def distance(self, sketch: Floats, others: Floats) -> float:
        """To the nearest of some other sketches: the largest relative difference in any state."""

    def totals(self, sketch: Floats) -> Floats:
        """The integral of each state at each of those times."""


class Limit(Protocol):
    """limits/multipliers.py explains each."""

    multiplier: Floats
    stiffening: float

    @property
    def is_charging(self) -> bool: ...
    def measure(self, samples: Sequence[Floats]) -> None: ...
    def begin(self, penalty: float) -> None: ...
    def doubt(self, first: int = 0) -> float: ...
    def stiffen(self, factor: float) -> None: ...
    def terms(self) -> Terms: ...
    def adopt(self, terms: Terms) -> None: ...
    def stake(self, amounts: Floats) -> float: ...
    def prices(self, amounts: Floats) -> Floats: ...
    def miss(self, amounts: Floats) -> float: ...
    def slackness(self, amounts: Floats) -> float: ...


class Objective(Protocol):
    """All but `evaluate` and `attempt` need their `policy` to be the last one evaluated."""

    blocks: int
    is_lean: bool  # whether memory is too short for a planner
    later_parts: list[int]  # the steps at which the discount has fallen by e², e⁴ and so on

    @property
    def admissible(self) -> Admissible: ...

    @property
    def paths(self) -> Paths: ...

    @property
    def is_game(self) -> bool:
        """Whether the gradient at each node is that of its own zone's payoff."""

    @property
    def limits(self) -> Sequence[Limit]: ...

    def amounts(self, limit: Limit, policy: Floats) -> Floats:
        """What the limit is of."""

    def evaluate(self, policy: Floats) -> Value:
        """Raises NotFiniteError where the objective is undefined."""

    def attempt(self, policy: Floats) -> Value | None:
        """The same, but None in place of the error, whose message takes time to find."""

    def planner(self, trial: Floats) -> Planner: ...

    def gap(self, policy: Floats) -> float:
        """May raise NotFiniteError."""

    def part(self, first: int) -> Part:
        """Of the last policy whose gap was taken."""

    def only_from(self, first: int) -> AbstractContextManager[None]:
        """Within the block, the earlier steps are left out, and stay as they are."""

    def grounds(self) -> Floats:
        """A row for each zone, with 1 at this rank's nodes in it."""

    def only_for(self, ground: Floats) -> AbstractContextManager[None]:
        """Within the block, the payoff counts there alone, and the controls move there alone."""

    def linearize(self, policy: Floats, previous: Floats, out: Floats) -> Slope:
        """Write the gradient to `out`, which may be `previous`. May raise NotFiniteError."""

    def ascend(self, policy: Floats, gradient: Floats, lengths: Floats, curved: bool) -> Move:
        """Overwrite the gradient with a projected step along it, in the problem's own metric."""

    def release(self) -> None:
        """Let go of the arrays that were passed in."""

    def respond(self, policy: Floats, out: Floats) -> float:
        """Write each node's best response to the costates, and return the gain it promises."""


class Scout(Protocol):
    """A model of the problem in which many runs cost little."""

    is_coarse: bool

    def run(self, survey: Callable[..., Any], start: Floats) -> Any:
        """What `survey(model, start, is_interrupted)` returns."""

    def lift(self, policy: Floats, terms: Sequence[Terms]) -> Floats:
        """A policy of the model, as one of the problem, whose limits take over these terms."""


def measured(objective: Objective, policy: Floats, gradient: Floats) -> Iterate:
    """The policy with its value and gap. Writes its gradient."""
    value = objective.evaluate(policy)
    return Iterate(policy, value, objective.linearize(policy, policy, gradient).gap)

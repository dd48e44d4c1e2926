"""What differential dynamic programming needs of an objective. reduced/passes.py provides it."""

from dataclasses import dataclass
from math import isfinite
from typing import Protocol

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.interior import HasCentre
from pollctl_fem.optimize.objective import Trajectory


@dataclass(frozen=True)
class StepControl:
    damping: float
    state_damping: float
    momentum: float = 0.0
    caution: float = 0.0
    fraction_to_boundary: float = 1.0


@dataclass(frozen=True)
class Prediction:
    """What a backward pass finds."""

    reference: Trajectory  # the point around which it expanded the objective
    gap: float  # there, with feedback in the later steps
    improvement: float  # expected of the forward pass

    @property
    def is_finite(self) -> bool:
        return isfinite(self.gap + self.improvement)


class Passes(Protocol):
    """They work in one policy array, the trial, and keep the iterate in another."""

    kept: Floats

    def backward(self, accepted: Trajectory | None, control: StepControl) -> Prediction:
        """Keep the trial if it was accepted, put the reference in its place, and expand there."""

    def forward(self) -> Trajectory:
        """Turn the reference into a new trial, by the feedback of the last backward pass."""

    def forward_maximising(self) -> tuple[Trajectory, float]:
        """The same, but each node maximises its Hamiltonian. Also what that is expected to add."""

    def restore(self) -> Trajectory:
        """Put the kept policy and its states back in the trial's place."""


class HasPasses(HasCentre, Protocol):
    def passes(self, trial: Floats) -> Passes: ...

    def gap(self, trajectory: Trajectory) -> float:
        """As `gradient` returns it, without the memory for a gradient."""

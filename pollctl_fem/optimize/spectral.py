"""The lean method: spectral projected gradient (Birgin, Martínez and Raydan 2000).

    step s:  maximise ⟨g, s⟩ − ⟨s, (1/α + h) s⟩/2 over admissible policies

Here h is each node's own curvature, and α is the Barzilai–Borwein (1988) length for the rest of the
curvature, with one for each block of controls. The first α is infinite, and so tries the bang-bang
vertex. The line search is non-monotone, which singular arcs need. Near the end, each node maximises
its Hamiltonian.

Three arrays serve throughout. A step overwrites the gradient, and the next gradient overwrites
the old policy, which saves memory traffic, unless that is still the best one.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.ddp import SETTLED_COSTATES
from pollctl_fem.optimize.interior import FRACTION_TO_BOUNDARY, HasCentre, begin_inside, retreat
from pollctl_fem.optimize.method import PATIENCE, Method
from pollctl_fem.optimize.objective import ROUND_OFF, Iterate, Trajectory
from pollctl_fem.optimize.status import Status
from pollctl_fem.scenario.schema import Optimizer

LONGEST = 1e30
MEMORY = 10  # a step must improve on the worst of this many iterates
WARM = 0.03  # a start with a smaller relative gap skips the vertex


@dataclass(frozen=True)
class Move:
    """Each has a number for each block of controls."""

    slope: Floats  # ⟨g, s⟩
    size: Floats  # ⟨s, s⟩, in the problem's own metric
    curvature: Floats  # ⟨s, h s⟩


class LocalModel(Protocol):
    """reduced/local_model.py provides it."""

    blocks: int

    def linearise(
        self, trajectory: Trajectory, previous: Floats, out: Floats
    ) -> tuple[float, Floats]:
        """Write g to `out`, which may be `previous`. Returns the gap and ⟨g, policy − previous⟩."""

    def ascend(
        self, trajectory: Trajectory, gradient: Floats, lengths: Floats, curved: bool
    ) -> Move:
        """Overwrite g with the policy that the step reaches. Unless it is `curved`, h is 0."""

    def maximise_hamiltonian(self, trajectory: Trajectory, out: Floats) -> float:
        """Write the policy that does so, and return its expected improvement."""


class HasLocalModel(HasCentre, Protocol):
    @property
    def local_model(self) -> LocalModel: ...


class SpectralProjectedGradient(Method):
    objective: HasLocalModel

    def __init__(self, objective: HasLocalModel, start: Floats, settings: Optimizer) -> None:
        super().__init__(objective, start, settings)
        self._model, self._tolerance = objective.local_model, settings.tolerance
        self._arrays = [start, np.zeros_like(start), np.zeros_like(start)]
        self._fraction_to_boundary = 1.0
        self._maximising_paid: bool | None = None  # the last time; None before the first
        self._least_gap, self._highest, self._idle, self._steps = np.inf, -np.inf, 0, 0
        self.start_notes = begin_inside(objective, start, self._begin)

    @property
    def best(self) -> Iterate:
        return self._best

    def examine(self) -> bool:
        shortfall = self._best.objective - self.now.objective
        is_as_good = shortfall <= self._tolerance * self.now.value.scale
        return is_as_good and self.now.meets(self._tolerance)

    def escape(self) -> bool:
        return bool(self._maximising_paid) and self._maximise_hamiltonian()

    def step(self) -> bool:
        if self._is_stuck():
            return False
        self._steps += 1
        is_due = self._steps > 1 and self.now.meets(SETTLED_COSTATES)
        if self._maximising_paid is None and is_due and self._maximise_hamiltonian():
            return True
        if self.now.meets(self._tolerance):  # stationary, but below a point that we passed
            self._restart(self._best.policy)
            return True
        return self._ascend()

    def conclude(self, status: Status) -> Iterate:
        return self.now if self.examine() else self._best

    def _is_stuck(self) -> bool:
        self._idle += 1
        noise = ROUND_OFF * self.now.value.scale
        if self.now.gap < self._least_gap or self._best.objective > self._highest + noise:
            self._least_gap = min(self.now.gap, self._least_gap)
            self._highest, self._idle = self._best.objective, 0
        return self._idle > PATIENCE

    def _begin(self, fraction_to_boundary: float) -> None:
        self._fraction_to_boundary = fraction_to_boundary
        self._restart(self._arrays[0])

    def _restart(self, policy: Floats) -> None:
        self._gradient = self._spare([policy])
        self._measure(policy)
        self._best, self._recent = self.now, deque([self.now.objective], MEMORY)
        self._lengths, self._is_curved = np.full(self._model.blocks, LONGEST), self.now.meets(WARM)

    def _measure(self, policy: Floats) -> None:
        trajectory = self.objective.evaluate(policy)
        gap, _ = self._model.linearise(trajectory, policy, self._gradient)
        self.now = Iterate(policy, trajectory.value, gap, trajectory)

    def _ascend(self) -> bool:
        trial = self._gradient
        move = self._model.ascend(self.now.trajectory, trial, self._lengths, self._is_curved)
        found = self._line_search(trial, float(move.slope.sum()))
        if found is None:
            return False
        trajectory, share = found
        new_slope = self._accept(trajectory)
        if new_slope is not None:
            rest = share * move.slope - new_slope - share**2 * move.curvature  # what is not local
            for block in np.flatnonzero(move.size > 0):
                length = share**2 * move.size[block] / rest[block] if rest[block] > 0 else LONGEST
                self._lengths[block] = np.clip(length, 1 / LONGEST, LONGEST)
            self._is_curved = True
        return True

    def _maximise_hamiltonian(self) -> bool:
        """Move the nodes that sit on a lesser maximum of theirs, if that pays."""
        now = self.now
        expected = self._model.maximise_hamiltonian(now.trajectory, self._gradient)
        self._maximising_paid = False
        if expected > self._tolerance * now.value.scale and self._fraction_to_boundary == 1:
            trial = self.objective.attempt(self._gradient)
            if trial.value.objective > now.objective:
                self._maximising_paid = True
                self._recent.clear()
                self._accept(trial)
                return True
        if not (now.trajectory.is_current and now.meets(self._tolerance)):
            self._measure(now.policy)  # the trial took the gradient's place
        return False

    def _line_search(self, trial: Floats, slope: float) -> tuple[Trajectory, float] | None:
        """Shorten the step in `trial` until it is good enough. Returns its share too."""
        now = self.now
        floor = min(self._recent) - ROUND_OFF * now.value.scale
        share, shrink = 1.0, self._fraction_to_boundary
        while slope > 0 and share > 1e-12:
            if shrink < 1:
                trial -= now.policy
                trial *= shrink
                trial += now.policy
                share *= shrink
            trajectory = self.objective.attempt(trial)
            if trajectory.value.objective >= floor + 1e-4 * share * slope:
                return trajectory, share
            shrink = 0.5
            if trajectory.is_finite:  # to the top of the parabola
                shortfall = share * slope - (trajectory.value.objective - now.objective)
                shrink = float(np.clip(share * slope / (2 * shortfall), 0.1, 0.5))
        return None

    def _accept(self, trajectory: Trajectory) -> Floats | None:
        """Move there and return the new slope along the move, or else restart just inside it."""
        policy, previous = trajectory.policy, self.now.policy
        is_best = trajectory.value.objective >= self._best.objective
        self._gradient = self._spare([policy] if is_best else [policy, self._best.policy], previous)
        try:
            gap, slope = self._model.linearise(trajectory, previous, self._gradient)
        except NotFiniteError:
            if self._fraction_to_boundary < 1:
                raise
            self._fraction_to_boundary = FRACTION_TO_BOUNDARY
            retreat(self.objective, policy)
            self._restart(policy)
            return None
        self.now = Iterate(policy, trajectory.value, gap, trajectory)
        self._recent.append(self.now.objective)
        if is_best:
            self._best = self.now
        return slope

    def _spare(self, busy: list[Floats], *preferred: Floats) -> Floats:
        taken = {id(array) for array in busy}
        return next(array for array in (*preferred, *self._arrays) if id(array) not in taken)

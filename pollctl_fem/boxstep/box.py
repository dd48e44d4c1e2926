"""The working bounds of the controls, which are those of the discretisation. All is collective."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.admissible.ranges import envelope
from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.optimize.objective import Value
from pollctl_fem.problem.problem import Problem

WIDE = 8  # the span beyond which bounds may mean no more than "large"
RUNG = 4  # the ratio of one trial value to the next
RUINOUS = 2  # a loss of so many times the terms, from one rung to the next
NEAREST, FARTHEST = 1e-12, 1e30
BURST = 1e4  # a control of the last step over the earlier ones, if it has no consequences
ROOMY = 100  # a box so many times the size of a policy may be why a run has failed


@dataclass(frozen=True)
class _Trial:
    value: Value
    overruns: Floats  # of the limits

    def is_ruinous_after(self, other: "_Trial") -> bool:
        loss = other.value.objective - self.value.objective
        breaks_a_limit = (self.overruns > 2 * other.overruns).any()
        return not loss <= RUINOUS * other.value.scale or bool(breaks_a_limit)


class WorkingBox:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._bounds = problem, problem.discretisation.bounds[..., 0]
        self.declared = envelope(problem.declaration, problem.admissible.ranges, problem.space)[
            ..., 0
        ]
        self._anchors = np.clip(0, *self.declared)

    @property
    def own_sides(self) -> Flags:
        """Those that are not the user's: (2, controls)."""
        return self._bounds != self.declared

    def fit(self, start: Floats) -> None:
        """Reach to twice the value at which a steady control begins to ruin the objective."""
        lower, upper = self.declared
        rows, sizes = np.flatnonzero(upper - lower > WIDE).tolist(), self.sizes(start)
        for row in rows:
            self._reach(row, max(2 * sizes[row], 1))
        for row in rows:
            reaches = [self._ruinous_size(start, row, way) for way in (-1, 1)]
            self._reach(row, 2 * max(*reaches, sizes[row]))

    def widen(self, policy: Floats) -> bool:
        """Move out each side that the policy presses on. Returns whether there was one."""
        if not self.own_sides.any():
            return False
        reaches = np.where(self.own_sides, np.abs(self._bounds - self._anchors), np.inf).min(axis=0)
        rows = np.flatnonzero((self.sizes(policy) > 0.9 * reaches) & (reaches < 2 * FARTHEST))
        for row in rows.tolist():
            self._reach(row, RUNG * reaches[row])
        return bool(len(rows))

    def shrink(self, policy: Floats) -> bool:
        """Draw in the sides that lie far beyond the policy. Returns whether there was one."""
        sizes, spans = self.sizes(policy), self._bounds[1] - self._bounds[0]
        rows = np.flatnonzero((sizes > 0) & (spans > ROOMY * sizes))
        for row in rows.tolist():
            self._reach(row, RUNG * sizes[row])
        return bool(len(rows))

    def bursting(self, policy: Floats) -> Flags:
        """The controls that go to their working bound in the last step alone, and far."""
        earlier, last = (
            self.sizes(policy[:-1] if len(policy) > 1 else policy),
            self.sizes(policy[-1:]),
        )
        reaches = np.abs(self._bounds - self._anchors).max(axis=0)
        return (last > BURST * np.maximum(earlier, 1)) & (last > 0.9 * reaches)

    def sizes(self, policy: Floats) -> Floats:
        """How far each control goes from its value nearest to 0, in its region."""
        inside, found = self._problem.admissible.inside, []
        for row, anchor in enumerate(self._anchors):
            ends = np.array([policy[:, row].min(axis=0), policy[:, row].max(axis=0)])
            found.append(self._problem.space.largest(np.abs(ends - anchor) * inside[row]))
        return np.array(found)

    def _reach(self, row: int, reach: float) -> None:
        ends = self._anchors[row] + np.array([-reach, reach])
        self._bounds[:, row] = np.clip(ends, *self.declared[:, row])

    def _ruinous_size(self, start: Floats, row: int, way: int) -> float:
        """Up or down a ladder from 1, with the other controls at their start."""
        room = abs(self.declared[(way + 1) // 2, row] - self._anchors[row])
        if room <= 1:
            return room
        size, policy = 1.0, start.copy()

        def trial(size: float) -> _Trial:
            problem = self._problem
            policy[:, row] = (self._anchors[row] + way * size) * problem.admissible.inside[row]
            trajectory = problem.objective.attempt(policy)
            if not trajectory.is_finite:
                return _Trial(trajectory.value, np.zeros(len(problem.relaxations)))
            overruns = [one.overrun(problem, trajectory) for one in problem.relaxations]
            return _Trial(trajectory.value.without_penalty(), np.array(overruns))

        below, here = trial(size / RUNG), trial(size)
        if here.is_ruinous_after(below):
            while here.is_ruinous_after(below) and size > NEAREST:
                size /= RUNG
                below, here = trial(size / RUNG), below
            return RUNG * size if size > NEAREST else 1.0
        while not here.is_ruinous_after(below) and size < min(room, FARTHEST / 1e15):
            size *= RUNG
            below, here = here, trial(size)
        return size

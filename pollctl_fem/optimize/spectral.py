"""The lean method: spectral projected gradient, with jumps by Pontryagin's principle.

The first step is infinitely long, and so tries the bang-bang vertex. Later steps are Newton's
for the local curvature, damped by a Barzilai-Borwein estimate of the rest. The line search is
non-monotone (Birgin, Martínez and Raydan), which singular arcs need.

Three arrays serve throughout. A step overwrites the gradient, and the next gradient overwrites
the old policy, which saves memory traffic, unless that is still the best one.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.interior import INSIDE, begin_inside, retreat
from pollctl_fem.optimize.objective import (
    FIRST_JUMP,
    PATIENCE,
    ROUND_OFF,
    Iterate,
    Objective,
    Outcome,
    Value,
    Watcher,
    measured,
)

LONGEST = 1e30
MEMORY = 10  # a step must improve on the worst of this many iterates
WARM = 0.03  # a start with a smaller relative gap skips the vertex


def maximize(
    objective: Objective, start: Floats, tolerance: float, max_iterations: int, watch: Watcher
) -> Outcome:
    search = _Search(objective, start)
    outcome = _iterate(search, tolerance, max_iterations, watch)
    return replace(outcome, start_notes=search.start_notes)


def _iterate(search: "_Search", tolerance: float, max_iterations: int, watch: Watcher) -> Outcome:
    jumping: bool | None = None  # None until the first jump; then whether the last one paid
    record, recorded_at = (np.inf, -np.inf), 0
    for iteration in range(max_iterations + 1):
        now, best = search.now, search.best
        stop = watch(now, best)
        last = bool(stop) or iteration == max_iterations
        done = (
            now.meets(tolerance) and best.objective - now.objective <= tolerance * now.value.scale
        )
        if done and (last or not jumping):
            return Outcome("converged", now)
        if last:
            break
        if now.gap < record[0] or best.objective > record[1] + ROUND_OFF * now.value.scale:
            record, recorded_at = (min(now.gap, record[0]), best.objective), iteration
        if iteration - recorded_at > PATIENCE:
            return Outcome("stalled", best)

        if done or (jumping is None and iteration > 0 and now.meets(FIRST_JUMP)):
            if jumping := search.jump(tolerance):
                continue
            if done:
                return Outcome("converged", now)
        if now.meets(tolerance):  # stationary, but below a point that we passed
            search.restart(best.policy)
        elif not search.step():
            return Outcome("stalled", best)
    return Outcome(stop or "max_iterations", search.best)


class _Search:
    def __init__(self, objective: Objective, start: Floats) -> None:
        self._objective = objective
        self._arrays = [start, objective.admissible.zeros(), objective.admissible.zeros()]
        self._reach = 1.0  # below 1 once the model has proved singular at a bound
        self.start_notes = begin_inside(objective, start, self._begin)

    def _begin(self, reach: float) -> None:
        self._reach = reach
        self.restart(self._arrays[0])

    def restart(self, policy: Floats) -> None:
        self._gradient = self._spare(policy)
        self.now = self.best = measured(self._objective, policy, self._gradient)
        self._recent = deque([self.now.objective], MEMORY)
        self._lengths, self._curved = np.full(self._objective.blocks, LONGEST), self.now.meets(WARM)

    def step(self) -> bool:
        """Take one step, unless none gains anything."""
        now, trial = self.now, self._gradient
        move = self._objective.ascend(now.policy, trial, self._lengths, self._curved)
        found = self._line_search(trial, float(move.slope.sum()))
        if found is None:
            return False
        value, t = found
        if (along := self._accept(trial, value)) is not None:
            rest = t * move.slope - along - t**2 * move.bend  # the curvature that is not local
            for block in np.flatnonzero(move.size > 0):
                length = t**2 * move.size[block] / rest[block] if rest[block] > 0 else LONGEST
                self._lengths[block] = np.clip(length, 1 / LONGEST, LONGEST)
            self._curved = True
        return True

    def jump(self, tolerance: float) -> bool:
        """Move the nodes that sit on a lesser maximum of their Hamiltonian, if that pays."""
        now, trial = self.now, self._gradient
        gain = self._objective.respond(now.policy, trial)
        worthwhile = gain > tolerance * now.value.scale and self._reach == 1
        if (
            worthwhile
            and (value := self._objective.attempt(trial))
            and value.objective > now.objective
        ):
            self._recent.clear()
            self._accept(trial, value)
            return True
        if worthwhile or not now.meets(tolerance):  # the trial took the gradient's place
            measured(self._objective, now.policy, trial)
        return False

    def _line_search(self, trial: Floats, slope: float) -> tuple[Value, float] | None:
        """Shorten the step in `trial` until it is good enough; its value and its share."""
        now = self.now
        floor = min(self._recent) - ROUND_OFF * now.value.scale
        t, shrink = 1.0, self._reach
        while slope > 0 and t > 1e-12:
            if shrink < 1:
                trial -= now.policy
                trial *= shrink
                trial += now.policy
                t *= shrink
            value = self._objective.attempt(trial)
            if value is None:
                shrink = 0.5
            elif value.objective >= floor + 1e-4 * t * slope:
                return value, t
            else:  # to the top of the parabola
                shortfall = t * slope - (value.objective - now.objective)
                shrink = float(np.clip(t * slope / (2 * shortfall), 0.1, 0.5))
        return None

    def _accept(self, policy: Floats, value: Value) -> Floats | None:
        """Move there and return the slope along the move, or else restart just inside it."""
        busy = [policy] if value.objective >= self.best.objective else [policy, self.best.policy]
        self._gradient = self._spare(*busy, preferring=self.now.policy)
        try:
            slope = self._objective.linearize(policy, self.now.policy, self._gradient)
        except NotFiniteError:
            if self._reach < 1:
                raise
            self._reach = INSIDE
            retreat(self._objective, policy)
            self.restart(policy)
            return None
        self.now = Iterate(policy, value, slope.gap)
        self._recent.append(value.objective)
        if value.objective >= self.best.objective:
            self.best = self.now
        return slope.along

    def _spare(self, *busy: Floats, preferring: Floats | None = None) -> Floats:
        arrays = self._arrays if preferring is None else [preferring, *self._arrays]
        return next(a for a in arrays if not any(a is taken for taken in busy))

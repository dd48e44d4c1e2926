"""The objective as a function of the policy alone, as the optimisers see it."""

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.limits.multipliers import Limit
from pollctl_fem.native.loops import Arrays, Step, named
from pollctl_fem.optimize.objective import DEEPEST, Move, Part, Slope, Value
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.setup import Problem
from pollctl_fem.reduced.passes import FeedbackSweeps
from pollctl_fem.rules.blocks import Rows
from pollctl_fem.search.paths import StatePaths, sketched_steps
from pollctl_fem.sweeps import failures as diagnosis


class ReducedObjective:
    """Implements `optimize.objective.Objective`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.admissible = problem, problem.admissible
        self._controls = problem.layout.controls
        self.blocks = len(problem.admissible.blocks)
        self._planner: FeedbackSweeps | None = None
        self._scales = [
            None if row is None else problem.states[:, row] for row in problem.nodal.scales
        ]
        self._curved = [self._controls.index(name) for name in problem.nodal.adjoint.curvatures]
        self._gaps = np.zeros(problem.steps)  # by step, of the last policy that was measured
        self._measured: tuple[Floats, Rows] | None = None  # under rules, it and its gradient
        self._step_is_checked = False
        self._scale = 0.0  # of the last objective over the whole horizon
        self.is_lean = problem.memory.is_lean(problem.space.nodes)
        self._rho = problem.declaration.discount.value
        self.later_parts = _later_parts(problem)
        self._sketched = sketched_steps(problem)

    @property
    def paths(self) -> StatePaths:
        return StatePaths(self.problem, self._sketched, None if self.is_lean else self.planner)

    def evaluate(self, policy: Floats) -> Value:
        value = diagnosis.evaluate(self.problem, policy)
        # Under a warning, a shorter step would be the wrong remedy. The notes then speak of both.
        if not (self._step_is_checked or self.problem.warnings):
            diagnosis.require_stable(self.problem, policy)
            self._step_is_checked = True
        if self.problem.first == 0:
            self._scale = value.scale
        return value

    @property
    def is_game(self) -> bool:
        return self.problem.players is not None

    def grounds(self) -> Floats:
        zones = self.problem.ground.zones
        assert zones is not None
        return zones.grounds(range(len(zones.names)))

    def only_for(self, ground: Floats) -> AbstractContextManager[None]:
        return self.problem.only_for(ground)

    @property
    def limits(self) -> list[Limit]:
        return self.problem.limits

    def amounts(self, limit: Any, policy: Floats) -> Floats:
        return self.problem.amounts(limit, policy)

    def attempt(self, policy: Floats) -> Value | None:
        return self.problem.forward(policy)

    def differentiate(self, policy: Floats, out: Floats) -> Floats:
        """Write the plain partial derivatives to `out`."""
        problem, check = self.problem, np.zeros((self.problem.steps, 1))
        outputs = named("gradient", self._controls, out) | {"check gradient": check}
        problem.backward(policy, "backward", outputs)
        if not np.isfinite(problem.space.sum(check)).all():
            raise diagnosis.infinite_gradient(problem, policy, out)
        return out

    def planner(self, trial: Floats) -> FeedbackSweeps:
        self._planner = self._planner or FeedbackSweeps(self.problem)
        self._planner.begin(trial)
        return self._planner

    def gap(self, policy: Floats) -> float:
        gradient = np.zeros_like(policy[0])  # one step's, since neither is kept
        curvatures = dict.fromkeys(self._curved, np.zeros_like(gradient[0]))
        gap = self._sweep(policy, policy, self._rows(gradient) | self._ruled_gradient, curvatures)[
            -1
        ]
        if not np.isfinite(gap):
            return self.linearize(policy, policy, self.admissible.zeros()).gap  # names the place
        return max(float(gap), 0.0)

    def part(self, first: int) -> Part:
        time, value = self.problem.times[first], self.problem.value(first)
        scale = max(value.scale, self._scale * math.exp(-self._rho * time))
        gap = float(self._gaps[first:].sum()) + self._ruled_gap(first)
        return Part(time, value, gap, scale, sum(limit.doubt(first) for limit in self.limits))

    @contextmanager
    def only_from(self, first: int) -> Iterator[None]:
        self.problem.first = first
        try:
            yield
        finally:
            self.problem.first = 0

    def linearize(self, policy: Floats, previous: Floats, out: Floats) -> Slope:
        totals = self._sweep(policy, previous, self._rows(out), self._curvatures)
        if not np.isfinite(totals).all():
            raise diagnosis.infinite_gradient(self.problem, policy, out)
        return Slope(gap=max(float(totals[-1]), 0.0), along=totals[:-1])

    @functools.cached_property
    def _curvatures(self) -> dict[int, Floats]:
        return {row: np.zeros_like(self.problem.states[1:, 0]) for row in self._curved}

    @functools.cached_property
    def _ruled_gradient(self) -> dict[int, Floats]:
        found: dict[int, Floats] = {}
        for block in self.admissible.ruled.values():
            found |= {row: np.zeros_like(self.problem.states[1:, 0]) for row in block.moving}
        return found

    def _rows(self, gradient: Floats) -> dict[int, Floats]:
        return {row: gradient[..., row, :] for row in range(len(self._controls))}

    def _ruled_gap(self, first: int) -> float:
        """From that step on, of the last policy that was measured."""
        if not self._measured:
            return 0.0
        policy, gradient = self._measured
        later = {row: values[first:] for row, values in gradient.items()}
        return self.admissible.ruled_gaps(policy[first:], later)

    def _sweep(self, policy: Floats, previous: Floats, gradient: Rows, curvatures: Rows) -> Floats:
        """Returns the slope along the last move for each block, and then the gap."""
        problem = self.problem
        sums = np.zeros((problem.steps, self.blocks + 1, 1))
        outputs = named("along", range(self.blocks), sums) | {"local gap": sums[:, -1]}
        outputs |= named("previous", self._controls, previous)
        outputs |= {f"gradient {self._controls[row]}": values for row, values in gradient.items()}
        for row, curvature in curvatures.items():
            outputs[f"curvature {self._controls[row]}"] = curvature
        problem.backward(policy, "linearize", outputs)
        by_step = problem.dt * problem.space.sum(sums)[..., 0]
        self._gaps = by_step[:, -1]
        self._measured = (policy, gradient) if self.admissible.ruled else None
        totals = by_step.sum(axis=0)
        totals[-1] += self._ruled_gap(problem.first)
        return totals

    def ascend(self, policy: Floats, gradient: Floats, lengths: Floats, curved: bool) -> Move:
        curvatures = self._curvatures if curved else {}
        return Move(*self.admissible.ascend(policy, gradient, self._scales, curvatures, lengths))

    def release(self) -> None:
        self._measured = None
        self.problem.release()

    def respond(self, policy: Floats, out: Floats) -> float:
        problem, gains = self.problem, np.zeros((self.problem.steps, 1))
        respond = responder(
            problem, policy, {**named("best", self._controls, out), "H gained": gains}
        )
        problem.backward(policy, then=respond)
        if self.admissible.ruled:
            self.admissible.project(out)
        return problem.dt * float(problem.space.sum(gains).sum())


def _later_parts(problem: Problem) -> list[int]:
    falls = problem.declaration.discount.value * problem.times[:-1]
    levels = np.minimum(falls, DEEPEST) // 2
    period = math.lcm(*(rule.steps for rule in problem.declaration.rules.values()))
    firsts = {-(-(int(step) + 1) // period) * period for step in np.flatnonzero(np.diff(levels))}
    return sorted(first for first in firsts if first < problem.steps)


def responder(problem: Problem, policy: Floats, arrays: Arrays) -> list[Step]:
    """Stages of the sweep backward that find each node's best response, by reduced/pontryagin.py.

    They write the `best` controls, `H at best` and the total `H gained`, to those in `arrays`.
    """
    library = root_first(problem.comm, lambda: problem.nodal.pontryagin)
    scratch = named("best", problem.layout.controls, np.zeros_like(policy[0]))
    scratch |= named("H at", ("first", "best"), np.zeros((2, policy.shape[-1])))
    scratch |= {"H gained": np.zeros(1)}
    every = {
        **problem.arrays(policy),
        **problem.nodal.table(obeys_rules=False),
        **scratch,
        **arrays,
    }
    return [library.loop(name, every).bind({}) for name in library.names]

"""The step of the controls under a rule, between a sweep that plans and one that follows."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import reused
from pollctl_fem.optimize.objective import Plan, Stride
from pollctl_fem.problem.setup import Problem


class RuledSteps:
    """The plan's loop writes the gradients and the curvatures to `arrays`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._blocks = problem, list(problem.admissible.ruled.values())
        self._gradient: dict[int, Floats] = {}
        self._curvature: dict[int, Floats] = {}
        self.arrays: dict[str, Floats] = {}
        self._held, self._reach = [], 1.0
        names, shape = problem.layout.controls, problem.states[1:, 0].shape
        for block in self._blocks:
            for row in block.fixed:
                self.arrays[f"gradient {names[row]}"] = reused(*shape)
                self.arrays[f"curvature {names[row]}"] = reused(*shape)
            for row in block.moving:
                self._gradient[row] = self.arrays[f"gradient {names[row]}"] = np.zeros(shape)
                self._curvature[row] = self.arrays[f"curvature {names[row]}"] = np.zeros(shape)
        for name, rule in problem.declaration.rules.items():
            self.arrays[f"steps of {name}"] = np.array([min(rule.steps, problem.steps)], float)
            if not rule.fixed:
                self._held.append(names.index(name))

    def plan(self, reference: Floats, stride: Stride) -> Plan:
        """The share of the ruled blocks in the plan."""
        problem, first, self._reach = self._problem, self._problem.first, stride.reach
        gradient = {row: values[first:] for row, values in self._gradient.items()}
        curvature = {row: values[first:] for row, values in self._curvature.items()}
        gap, promise = problem.admissible.ruled_gaps(reference[first:], gradient), 0.0
        self._planned = [one.solve(reference[first:], gradient, curvature) for one in self._blocks]
        for settlement in self._planned:
            promise += problem.dt * (settlement.slope - settlement.bend / 2)
        return Plan(gap, promise)

    def move(self, trial: Floats, kept: Floats) -> None:
        """By the last plan. Short of full reach, it stays near the `kept` policy."""
        first = self._problem.first
        for block, settlement in zip(self._blocks, self._planned, strict=True):
            block.write(settlement, trial[first:])
        for row in self._held if self._reach < 1 else ():
            trial[:, row] = kept[:, row] + self._reach * (trial[:, row] - kept[:, row])

"""A problem under rules: some controls are fixed, uniform in zones, or constant over periods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pollctl_fem.admissible.ranges import Range
from pollctl_fem.admissible.steps import Rows
from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Loop
from pollctl_fem.problem.problem import Problem
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.reduced.unknowns import PolicyUnknowns
from pollctl_fem.rules.bounds import ruled_bounds
from pollctl_fem.rules.feedback import RuledPasses
from pollctl_fem.rules.policies import RuledSet
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.sweeps.trajectory import Trajectory


def under_rules(problem: Problem) -> Problem:
    bounds = ruled_bounds(problem.model.bounds, problem.declaration)
    return replace(
        problem,
        model=replace(problem.model, bounds=bounds),
        admissible=RuledSet(problem.discretisation, problem.declaration),
        objective_type=RuledObjective,
    )


def fields_held(declaration: Declaration) -> int:
    """Each control of a ruled block has two gradients and a curvature."""
    count = 0
    for block in declaration.blocks:
        if any(declaration.control_names[row] in declaration.rules for row in block.rows):
            count += 3 * len(block.rows)
    return count


class _EachGroup:
    """A control that has a value for each group and period, like `reduced.unknowns.EachEntry`."""

    def __init__(self, admissible: RuledSet, row: int) -> None:
        self._grouping = grouping = admissible.grouping(row)
        self._inside = admissible.inside[row]
        self.is_shared, self.steps = bool(grouping.uniform), grouping.steps
        durations = admissible.dt * grouping.durations(len(admissible.times) - 1)
        self._shares = grouping.mean(self._inside[None])  # of each group, in the region
        self.weights = np.outer(durations, self._shares[0] * grouping.areas)

    def mean(self, values: Floats) -> Floats:
        return self._grouping.mean(values) / np.where(self._shares > 0, self._shares, 1)

    def spread(self, values: Floats, out: Floats) -> None:
        self._grouping.spread(values, self._inside, out)

    def narrowest(self, own: Range) -> Range:
        return self._grouping.narrowest(own, self._inside)


class RuledObjective(ReducedObjective):
    """Its gap is that of the restricted problem."""

    passes_type = RuledPasses
    admissible: RuledSet

    def unknowns(self) -> PolicyUnknowns:
        admissible, parts = self.admissible, {}
        for row in range(len(admissible.inside)):
            if row not in admissible.fixed:
                parts[row] = _EachGroup(admissible, row)
        return PolicyUnknowns(admissible, parts)

    def gaps(
        self, trajectory: Trajectory, gradient: Rows, loop: Loop | None = None
    ) -> Callable[[int], float]:
        gradient, policy = dict(gradient), trajectory.policy
        for row in self.admissible.moving:
            if row not in gradient:
                gradient[row] = np.zeros(policy[:, row].shape)
        unruled = super().gaps(trajectory, gradient, loop)
        return lambda first: unruled(first) + self.admissible.ruled_gap(policy, gradient, first)

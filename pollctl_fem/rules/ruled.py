"""A problem under rules: some controls are fixed, uniform in zones, or constant over periods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pollctl_fem.admissible.steps import Rows
from pollctl_fem.native.loops import Loop
from pollctl_fem.problem.problem import Problem
from pollctl_fem.reduced.objective import ReducedObjective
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


class RuledObjective(ReducedObjective):
    """Its gap is that of the restricted problem."""

    passes_type = RuledPasses
    admissible: RuledSet

    def gaps(
        self, trajectory: Trajectory, gradient: Rows, loop: Loop | None = None
    ) -> Callable[[int], float]:
        gradient, policy = dict(gradient), trajectory.policy
        for row in self.admissible.moving:
            if row not in gradient:
                gradient[row] = np.zeros(policy[:, row].shape)
        unruled = super().gaps(trajectory, gradient, loop)
        return lambda first: unruled(first) + self.admissible.ruled_gap(policy, gradient, first)

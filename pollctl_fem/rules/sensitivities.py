"""The derivatives of the optimum by the bounds of the ruled blocks, and by the fixed controls.

At an optimum, what easing a bound would gain is the gap that this opens. The gap is piecewise
linear in the bounds, so a small difference of it is exact.
"""

import functools
import math

import numpy as np

from pollctl_fem.admissible.ranges import Range
from pollctl_fem.admissible.steps import by_row
from pollctl_fem.analysis.sensitivities import Derivatives, by_parameters
from pollctl_fem.arrays import Floats
from pollctl_fem.problem.problem import Problem
from pollctl_fem.rules.policies import RuledSet
from pollctl_fem.scenario.settings import NUDGE, Setting
from pollctl_fem.solving.solver import SolverWrapper
from pollctl_fem.sweeps.trajectory import Trajectory


class RuledSolver(SolverWrapper):
    def derivatives(self, trajectory: Trajectory) -> Derivatives:
        return super().derivatives(trajectory) + _under_rules(self.problem, trajectory)


def _under_rules(problem: Problem, trajectory: Trajectory) -> Derivatives:
    admissible, controls, space = problem.admissible, problem.declaration.controls, problem.space
    assert isinstance(admissible, RuledSet)
    gradient, policy = by_row(admissible.zeros()), trajectory.policy.copy()
    problem.objective.gaps(trajectory, gradient)
    base = admissible.ruled_gap(policy, gradient)
    responds = problem.setup.scenario.optimizer.method != "none"  # else it feels no bounds
    nudge = NUDGE**2 * (float(admissible.spans.max()) or 1)

    def by_raising(values: Floats, where: Floats | float = 1.0) -> float:
        before = values.copy()
        values += nudge * where
        change = admissible.ruled_gap(policy, gradient) - base
        values[:] = before
        return responds * change / nudge

    def by_shifting(row: int, side: int, change: Floats) -> float:
        """A bound that varies. The gap opens only where the shift eases it, so both ways count."""
        own, sign = admissible.ranges[row], (-1, 1)[side]
        size = nudge / (space.largest(np.abs(change)) or 1)
        working, gaps = (admissible.lower, admissible.upper)[side][row], []
        before = working.copy()
        working += sign * nudge
        for way in (1, -1):
            sides = [own.lower, own.upper]
            sides[side] = sides[side] + sign * size * np.maximum(way * sign * change, 0)
            admissible.ranges[row] = Range(*sides)
            gaps.append(admissible.ruled_gap(policy, gradient))
        admissible.ranges[row], working[:] = own, before
        return responds * (gaps[0] - gaps[1]) / size

    def by_moving(row: int, change: Floats) -> float:
        """A fixed control. What it takes of a joint bound is known only for a number."""
        if any(row in block.rows and block.at_most for block in admissible.blocks):
            return math.nan
        return space.integral(problem.scheme.integral(gradient[row] * change))

    def read(setting: Setting) -> Floats:
        return problem.discretisation.reader.in_steps(setting, problem.scheme)

    found: Derivatives = []
    for index, block in admissible.ruled.items():
        if at_most := admissible.blocks[index].at_most:
            found.append((at_most, by_raising(admissible.caps[index])))
        for row in block.moving:
            sides = admissible.lower[row], admissible.upper[row]
            for side, setting in enumerate((controls[row].lower, controls[row].upper)):
                if setting.is_number and row not in admissible.ranges:
                    found.append((setting, by_raising(sides[side])))
                elif setting.is_number:
                    found.append((setting, by_shifting(row, side, np.ones(1))))
                else:
                    found += by_parameters(setting, read, functools.partial(by_shifting, row, side))
        for row in block.fixed:  # it acts itself, and it takes room from the others
            direct = space.integral(problem.scheme.integral(gradient[row]))
            taken = policy[:, block.fixed].sum(axis=1)
            taken += admissible.least()[..., block.moving, :].sum(axis=-2)
            way = 1 if space.largest(taken) + nudge < admissible.caps[index, 0] else -1
            by_room = way * by_raising(policy[:, row], way * admissible.inside[row])
            found.append((controls[row].start, direct + by_room))
            found += by_parameters(controls[row].start, read, functools.partial(by_moving, row))
    return found

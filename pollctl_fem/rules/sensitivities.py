"""The derivatives of the optimum by the bounds of the ruled blocks, and by the fixed controls.

At an optimum, what easing a bound would gain is the gap that this opens. The gap is piecewise
linear in the bounds, so a small difference of it is exact.
"""

from pollctl_fem.admissible.steps import by_row
from pollctl_fem.analysis.sensitivities import NUDGE, Derivatives
from pollctl_fem.arrays import Floats
from pollctl_fem.problem.problem import Problem
from pollctl_fem.rules.policies import RuledSet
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

    found = []
    for index, block in admissible.ruled.items():
        if at_most := admissible.blocks[index].at_most:
            found.append((at_most, by_raising(admissible.caps[index])))
        for row in block.moving:
            found.append((controls[row].lower, by_raising(admissible.lower[row])))
            found.append((controls[row].upper, by_raising(admissible.upper[row])))
        for row in block.fixed:  # it acts itself, and it takes room from the others
            direct = space.integral(problem.scheme.integral(gradient[row]))
            taken = policy[:, block.fixed].sum(axis=1)
            taken += admissible.least()[block.moving].sum(axis=0)
            way = 1 if space.largest(taken) + nudge < admissible.caps[index, 0] else -1
            by_room = way * by_raising(policy[:, row], way * admissible.inside[row])
            found.append((controls[row].start, direct + by_room))
    return found

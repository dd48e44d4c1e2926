"""Find a state that the step has taken below 0, although its equation keeps it above. Collective.

The equation does if the state starts non-negative, its border takes away only what is there, and
its rate is non-negative wherever the state is 0 (quasi-positivity; see Pierre 2010). No linear
scheme of order 2 does so for every step (Bolley and Crouzeix 1978).
"""

import numpy as np

from pollctl_fem.analysis.worths import sources
from pollctl_fem.arrays import place
from pollctl_fem.native.march import march
from pollctl_fem.problem.problem import Problem
from pollctl_fem.sweeps.trajectory import Trajectory
from pollctl_fem.transport.numerical_diffusion import keeps_signs

_ROUND_OFF = 1e-9  # relative to the state's largest value


def remarks(problem: Problem, trajectory: Trajectory) -> list[str]:
    """On the saved steps."""
    space, times, notes = problem.space, problem.scheme.times, []
    saved = trajectory.states[: problem.discretisation.time.steps + 1]
    lows = np.min(space.comm.allgather(saved.min(axis=2, initial=0)), axis=0)
    for row, name in enumerate(problem.model.forms.states):
        noise = _ROUND_OFF * space.largest(saved[:, row])
        [below] = np.nonzero(lows[:, row] < -noise)
        if not len(below) or lows[0, row] < 0:
            continue
        if not _is_kept_above(problem, trajectory, row, below[0] - 1, noise):
            continue
        step = int(below[0])
        nodes = np.flatnonzero(saved[step, row] < (1 - 1e-6) * lows[step, row])[:1]
        found = space.comm.allreduce([(space.ids[i], place(space.points[i])) for i in nodes])
        remedy = "Shorten time.step"
        if problem.scheme.order > 1:
            remedy += ", smooth a sharp initial state or source, or take time.order = 1"
        elif problem.discretisation.operators[row].even:
            remedy += ", or if the cells are stretched or obtuse, mend those"
        notes.append(
            f"the step takes {name} below 0, which its equation does not: first at "
            f"{min(found)[1]}, t = {times[step]:g}, and down to {lows[:, row].min():.3g}. {remedy}"
        )
    return notes


def _is_kept_above(
    problem: Problem, trajectory: Trajectory, row: int, step: int, noise: float
) -> bool:
    """During that step."""
    sweeps, operator = problem.sweeps, problem.discretisation.operators[row]
    if problem.setup.movements[row].own_form and not keeps_signs(problem.space, operator.rows):
        return False
    march(sweeps.exchanging(sweeps.controls(trajectory.policy)), range(step, step + 1))
    probe = problem.model.compiled(sources, problem.space.comm)
    change = problem.scheme.dt * probe.at(sweeps.along(trajectory), step)[row]
    takes = (change < -noise) | (operator.inflow < 0) | (operator.held < 0)
    return not problem.space.largest(takes.astype(float))

"""Where each state came from and where it went, over the saved steps. Collective.

    final = initial + added − removed + entered − left

A rate is split into its summands. Each counts as added where it is positive, and as removed where
it is negative. So does its `decay`. What crosses the border is counted node by node too.
"""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from pollctl_fem.analysis.totals import IntegralLoops
from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Stage, rows
from pollctl_fem.problem.problem import Problem
from pollctl_fem.sweeps.failures import require_finite
from pollctl_fem.sweeps.trajectory import Trajectory
from pollctl_fem.transport.implicit import step_matrix
from pollctl_fem.transport.kernels.losses import lost_share

MOST_LOST = 0.05  # of what a kernel spreads, beyond which a note says so
_ENTRIES = ("initial", "added", "removed", "entered", "left", "final")


@dataclass(frozen=True)
class Balances:
    trajectory: Trajectory
    by_state: dict[str, dict[str, float]]
    notes: list[str]  # on the kernels


def balances(problem: Problem, policy: Floats) -> Balances:
    """It sweeps forward."""
    sweeps, space, model = problem.sweeps, problem.space, problem.model
    loops, saved = model.compiled(IntegralLoops, space.comm), problem.discretisation.time.steps
    flows = np.zeros((problem.scheme.steps, 5, len(model.forms.states), 1))
    added, removed, crossed = flows[:, 0], flows[:, 1], flows[:, 2:, :, 0]
    arrays = sweeps.arrays | sweeps.controls(policy)
    arrays |= rows(loops.sent, first_rhs := np.zeros_like(sweeps.of_predicted))
    rates = loops.of_rates.bind(arrays | rows(loops.added, added) | rows(loops.removed, removed))
    sent = {}
    for name, kernel in sweeps.kernels.items():
        if kernel.values:
            sent[name] = np.zeros_like(space.weights)

    def add_up_what_is_sent(step: int) -> None:
        for name, total in sent.items():
            total += np.abs(arrays[model.sent[name]]) * (step < saved)

    with ExitStack() as stack:
        crossing = _crossing(problem, first_rhs, crossed, stack)
        trajectory = sweeps.forward(policy, then=[rates, add_up_what_is_sent, *crossing])
    require_finite(sweeps, trajectory)
    *moved, decayed = space.sum(problem.scheme.integral(flows[:saved, ..., 0]))
    moved[1] += decayed
    initial, final = space.sum(trajectory.states[[0, saved]] @ space.weights)
    by_state = {}
    for state, column in zip(model.forms.states, np.array([initial, *moved, final]).T, strict=True):
        by_state[state] = dict(zip(_ENTRIES, column.tolist(), strict=True))
    return Balances(trajectory, by_state, _losses(problem, sent))


def _losses(problem: Problem, sent: dict[str, Floats]) -> list[str]:
    notes = []
    for spillover in problem.declaration.spillovers:
        name, key = spillover.name, spillover.kernel.key
        if name in problem.setup.python_kernels:
            key = f"the kernel of {name}"
        lost = lost_share(problem.sweeps.kernels[name], sent[name]) if name in sent else 0
        if lost > MOST_LOST:
            notes.append(
                f"{key} sends about {lost:.0%} of what it spreads off the map, or past the nodes "
                "if it is narrow. That part has no effect, which favours places near the border. A "
                "velocity and a boundary count what leaves"
            )
    return notes


def _crossing(problem: Problem, first_rhs: Floats, sums: Floats, stack: ExitStack) -> list[Stage]:
    """The stage that finds the rates at which the states enter, leave and decay, if any do.

    `first_rhs` is that of a solve within the step.
    """
    space, operators = problem.space, problem.discretisation.operators
    outflow = np.array([operator.outflow for operator in operators])
    inflow = np.array([operator.inflow for operator in operators])
    is_fixed = np.array([operator.is_fixed for operator in operators])
    decay = np.array([operator.decay for operator in operators])
    if not space.largest(np.abs(outflow) + np.abs(inflow) + decay + is_fixed) > 0:
        return []
    sweeps, dt = problem.sweeps, problem.sweeps.implicit.dt
    matrix = step_matrix(space, operators, dt)
    state, product = matrix.createVecs()
    for item in (matrix, state, product):
        stack.callback(item.destroy)

    def inward_at(solved: Floats, rhs: Floats) -> Floats:
        state.array_w[:] = solved.ravel()
        matrix.mult(state, product)
        # What a fixed node's own equation lacks is what it takes to hold it.
        lacking = (product.array_r.reshape(solved.shape) - rhs) / dt - inflow
        return inflow - outflow * solved + is_fixed * lacking

    def cross(step: int) -> None:
        new = np.array([sweeps.arrays[x][step + 1] for x in problem.model.forms.states.values()])
        *earlier, last = problem.scheme.solve_weights
        inward = last * inward_at(new, sweeps.implicit.rhs)
        decayed = last * decay * new
        for weight in earlier:
            inward += weight * inward_at(sweeps.predicted[step], first_rhs)
            decayed += weight * decay * sweeps.predicted[step]
        sums[step] = np.sum([np.maximum(inward, 0), np.maximum(-inward, 0), decayed], axis=2)

    return [cross]

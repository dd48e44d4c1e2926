"""Where each state came from and where it went, over the saved steps. Collective.

    final = initial + added − removed + entered − left

A rate is split into its summands. Each counts as added where it is positive, and as removed where
it is negative. What crosses the border is counted node by node too.
"""

from contextlib import ExitStack

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Step, named
from pollctl_fem.problem.setup import Problem
from pollctl_fem.transport.implicit import step_matrix
from pollctl_fem.transport.kernels.losses import lost_share

MOST_LOST = 0.05  # of what a kernel spreads, beyond which a note says so


def balances(problem: Problem, policy: Floats) -> tuple[dict[str, dict[str, float]], list[str]]:
    """By state, with notes on the kernels. It sweeps forward, which must stay finite."""
    space, states, saved = problem.space, problem.layout.states, problem.scenario.time.steps
    sums = np.zeros((4, problem.steps, len(states), 1))  # added, removed, entered, left
    arrays = problem.arrays(policy) | named("added", states, sums[0])
    rates = problem.nodal.sweeps.loop("balance", arrays).bind(named("removed", states, sums[1]))
    sent = {name: np.zeros_like(space.weights) for name, k in problem.kernels.items() if k.values}

    def add_up_what_is_sent(step: int) -> None:
        for name, total in sent.items():
            total += np.abs(arrays[f"sent {name}"]) * (step < saved)

    with ExitStack() as stack:
        crossing = _crossing(problem, sums[2:, ..., 0], stack)
        problem.forward(policy, then=[rates, add_up_what_is_sent, *crossing])
    flows = problem.dt * space.sum(sums[:, :saved, :, 0].sum(axis=1))
    initial, final = space.sum(problem.states[[0, saved]] @ space.weights)
    names = ("initial", "added", "removed", "entered", "left", "final")
    columns = np.array([initial, *flows, final]).T.tolist()
    found = {}
    for state, column in zip(states, columns, strict=True):
        found[state] = dict(zip(names, column, strict=True))
    return found, _losses(problem, sent)


def _losses(problem: Problem, sent: dict[str, Floats]) -> list[str]:
    notes = []
    for spillover in problem.declaration.spillovers:
        name = spillover.name
        if name in sent and (lost := lost_share(problem.kernels[name], sent[name])) > MOST_LOST:
            key = (
                f"the kernel of {name}" if name in problem.python_kernels else spillover.kernel.key
            )
            notes.append(
                f"{key} sends about {lost:.0%} of what it spreads off the map, or past the nodes "
                "if it is narrow. That part has no effect, which favours places near the border. A "
                "velocity and a boundary count what leaves"
            )
    return notes


def _crossing(problem: Problem, sums: Floats, stack: ExitStack) -> list[Step]:
    """The stage that finds the rates at which the states enter and leave, if any do."""
    space, operators = problem.space, problem.ground.operators
    outflow = np.array([operator.outflow for operator in operators])
    inflow = np.array([operator.inflow for operator in operators])
    is_fixed = np.array([operator.is_fixed for operator in operators])
    if not space.largest(np.abs(outflow) + np.abs(inflow) + is_fixed) > 0:
        return []
    matrix = step_matrix(space, operators, problem.dt)
    state, product = matrix.createVecs()
    for item in (matrix, state, product):
        stack.callback(item.destroy)

    def cross(step: int) -> None:
        new = problem.states[step + 1]
        state.array_w[:] = new.ravel()
        matrix.mult(state, product)
        # What a fixed node's own equation lacks is what it takes to hold it.
        lacking = (product.array_r.reshape(new.shape) - problem.stepper.rhs) / problem.dt - inflow
        inward = inflow - outflow * new + is_fixed * lacking
        sums[:, step] = np.maximum(inward, 0).sum(axis=1), np.maximum(-inward, 0).sum(axis=1)

    return [cross]

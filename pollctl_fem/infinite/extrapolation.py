"""What a long but finite sweep says of an infinite horizon.

The end distorts the policy before it, so only the steps up to the middle of the unsaved part are
trusted. Beyond them each term is summed as a geometric series: if its last blocks of steps are
S0, S1 and S2, with a steady ratio q = S2/S1, the rest is S2 q / (1 − q). A term with no steady
ratio, as in a cycle, keeps its mean current value.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.objective import Value
from pollctl_fem.problem.problem import Problem
from pollctl_fem.sweeps.trajectory import Trajectory

SETTLED = 1e-3  # the most that a settled state still moves, relative to its largest size


@dataclass(frozen=True)
class Future:
    value: Value  # of the whole future
    guessed: float  # the size of the part of it that is extrapolated
    growing: dict[str, float]  # the terms that outgrow the discount, with their rates
    closing: float  # the size of the final payoff that closes the computed horizon
    window: Floats  # each state's integral of |x|, at the saved times
    drifts: bool  # whether some state is not coming to rest by the last trusted step


def extrapolate(problem: Problem, trajectory: Trajectory) -> Future:
    def terms_of(first: int, end: int | None) -> dict[str, float]:
        return problem.payoff.value(trajectory.sums, first, end).terms

    end, length = problem.discretisation.trusted_steps, _block(problem)
    blocks = [terms_of(end - (n + 1) * length, end - n * length) for n in (2, 1, 0)]
    rho, duration = problem.declaration.discount.value, length * problem.scheme.dt
    discount = math.exp(-rho * duration)
    terms, guessed, growing = terms_of(0, end), 0.0, {}
    for name in terms:
        first, second, third = (block[name] for block in blocks)
        ratios = (second / first, third / second) if first and second else (0.0, 0.0)
        if min(ratios) > 1 - 1e-3 * (1 - discount):
            growing[name] = rho + math.log(ratios[1]) / duration
        if 0 < ratios[1] < 1 and abs(ratios[0] - ratios[1]) < 0.05 * (1 - ratios[1]):
            rest = third * ratios[1] / (1 - ratios[1])
        else:
            rest = (first + second + third) * discount**3 / (1 - discount**3)
        terms[name] += rest
        guessed += abs(rest)
    closing = sum(map(abs, terms_of(problem.scheme.steps, None).values()))
    saved = trajectory.states[: problem.discretisation.time.steps + 1]
    window = problem.space.sum(np.array([np.abs(step) @ problem.space.weights for step in saved]))
    last, before = (_moves(problem, trajectory.states, end - n * length) for n in (0, 1))
    drifts = bool((last > np.maximum(SETTLED, before / 2)).any())
    return Future(Value(terms, trajectory.value.signs), guessed, growing, closing, window, drifts)


def long_run(
    problem: Problem, states: Floats, totals: dict[str, Floats]
) -> tuple[bool, dict[str, float]]:
    """Whether the states have settled by the last trusted step, and the totals there."""
    end, length = problem.discretisation.trusted_steps, _block(problem)
    settles = bool((_moves(problem, states, end) <= SETTLED).all())
    first = end - length // 4 if settles else end  # a mean, since a control may chatter
    names = problem.model.forms.totals
    return settles, {name: float(totals[name][first : end + 1].mean()) for name in names}


def _moves(problem: Problem, states: Floats, end: int) -> Floats:
    """Of each state in the block before that step, relative to its largest size."""
    weights, last, length = problem.space.weights, states[end], _block(problem)
    moves = [np.abs(step - last) @ weights for step in states[end - length : end]]
    sizes = [np.abs(step) @ weights for step in states[: end + 1]]
    move, size = (problem.space.sum(np.array(rows)).max(axis=0) for rows in (moves, sizes))
    return move / np.maximum(size, 1e-300)


def runaway_states(problem: Problem, states: Floats) -> list[str]:
    """Those whose total is negative in the end, and grows faster than the discount."""
    end, length = problem.discretisation.trusted_steps, _block(problem)
    before, now = problem.space.sum(states[[end - length, end]] @ problem.space.weights)
    growth = math.exp(problem.declaration.discount.value * length * problem.scheme.dt)
    runs_away = (before < 0) & (now < growth * before)
    return list(itertools.compress(problem.declaration.state_names, runs_away))


def _block(problem: Problem) -> int:
    return (problem.scheme.steps - problem.discretisation.time.steps) // 12

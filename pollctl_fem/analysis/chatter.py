"""Find a control that chatters: one that jumps to and fro within a few steps. Collective."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.problem.problem import Problem

_JUMP = 0.2  # of the control's range over the whole run
_SOON = 4  # steps, within which a jump back counts as a reversal
_FEWEST_REVERSALS = 3
_LEAST_SHARE = 0.01  # of the control's region

_BY_EULER = (
    "Euler's step can reward that where the true optimum is smooth, and the objective is then too "
    "high. Try time.order = 2"
)
_BY_MODEL = (
    "If a shorter time.step does not end that, the model itself rewards pulses. Then read the "
    "control's mean over some steps, or hold it for a period under [rules]"
)


def remarks(problem: Problem, policy: Floats) -> list[str]:
    """On the saved steps of the controls that the optimiser sets at each step."""
    if problem.setup.scenario.optimizer.method == "none":
        return []
    space, times, notes = problem.space, problem.scheme.times, []
    for row, name in enumerate(problem.declaration.control_names):
        rule, inside = problem.declaration.rule(name), problem.admissible.inside[row]
        if rule.fixed or rule.steps > 1:
            continue
        values = policy[: problem.discretisation.time.steps, row]
        highest = space.largest(values.max(axis=0)[inside > 0])
        lowest = -space.largest(-values.min(axis=0)[inside > 0])
        # A control that hardly varies has jumps of round-off.
        size = max(highest - lowest, 0.1 * max(abs(highest), abs(lowest)))
        size = max(size, 1e-3 * float(problem.admissible.spans[row, 0]))
        counts, first, last = _reversals(values, _JUMP * size)
        chatters = counts >= _FEWEST_REVERSALS
        share = space.integral(chatters * inside) / (space.integral(inside) or 1.0)
        if share >= _LEAST_SHARE:
            begins = len(times) - int(space.largest(len(times) - first[chatters]))
            ends = int(space.largest(last[chatters]))
            notes.append(
                f"{name} chatters from step to step, between t = {times[begins]:g} and "
                f"{times[ends]:g} on {share:.0%} of its area. "
                + (_BY_EULER if problem.scheme.order == 1 else _BY_MODEL)
            )
    return notes


def _reversals(values: Floats, least_jump: float) -> tuple[Floats, Floats, Floats]:
    """At each node: their number, and the steps of the first and the last."""
    counts, first, last, direction, latest = np.zeros((5, values.shape[1]))
    for step in range(1, len(values)):
        change = values[step] - values[step - 1]
        [jumps] = np.nonzero(np.abs(change) > least_jump)
        if not len(jumps):
            continue
        is_back = direction[jumps] * change[jumps] < 0
        reverses = jumps[is_back & (step - latest[jumps] <= _SOON)]
        first[reverses] = np.where(counts[reverses] > 0, first[reverses], latest[reverses])
        last[reverses] = step
        counts[reverses] += 1
        direction[jumps], latest[jumps] = np.sign(change[jumps]), step
    return counts, first, last

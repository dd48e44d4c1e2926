"""An infinite horizon, as ever longer finite ones.

The part beyond the saved window doubles, until neither the window nor the extrapolated objective
changes. New steps go in at the middle of that part, where the economy is nearest to its long run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, NotFiniteError, StepTooLongError
from pollctl_fem.infinite import extrapolation as future
from pollctl_fem.problem.setup import Problem
from pollctl_fem.problem.starting import starting_policy, violation
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.search.multistart import Findings
from pollctl_fem.sweeps import failures as diagnosis

_DEEPEST = 90  # ρ × the unsaved time, at which the doubling ends
_FOR_SENSITIVITIES = 12  # these leave out what lies beyond, so they need as much
_WINDOW_TOLERANCE = 1e-3
_DIVERGES = "Raise objective.discount, bound the growth, or set time.infinite = false."


@dataclass(frozen=True)
class Tail:
    error: float  # of the objective
    window_change: float | None  # of the states' totals, relative, at the last doubling
    notes: list[str]


def optimize(
    problem: Problem,
    start: Floats,
    optimize_once: Callable[[Floats], Findings],
    is_own_start: bool,
    sensitivities: bool,
) -> tuple[Findings, Tail]:
    """The findings have the objective of the whole future, and a policy of the last horizon."""
    saved, before = problem.scenario.time.steps, None
    while True:
        try:
            findings = optimize_once(start)
        except StepTooLongError:
            raise
        except NotFiniteError as error:
            raise NotFiniteError(f"{error} The objective may diverge: {_DIVERGES}") from None
        best = findings.outcome.best
        diagnosis.evaluate(problem, best.policy)
        now = future.extrapolate(problem)
        depth = problem.declaration.discount.value * problem.dt * (problem.steps - saved)
        _require_convergence(problem, before, now)
        tail, is_enough = _compare(problem, before, now)
        is_enough &= depth >= _FOR_SENSITIVITIES * sensitivities
        if is_enough or findings.outcome.status in ("interrupted", "infeasible"):
            break
        if depth >= _DEEPEST or not problem.memory.fits(
            problem.space.nodes, 2 * problem.steps - saved
        ):
            reason = "the discount" if depth >= _DEEPEST else "the memory"
            tail.notes.append(
                f"{reason} allows no longer horizon than {problem.times[-1]:g}, which leaves the "
                f"objective uncertain by {tail.error:.2g}"
            )
            break
        policy, before = best.policy, now
        del findings, best
        start = _lengthen(problem, policy, is_own_start)
        del policy
    for state in future.runaway_states(problem):
        tail.notes.append(
            f"{state} falls below 0 faster than the discount. If that is a debt which is never "
            f"repaid, forbid it, as by making the control a share of {state}"
        )
    if now.closing:
        tail.notes.append("with no end there is no salvage: it only closes the computed horizon")
    outcome = replace(findings.outcome, best=replace(best, value=now.value))
    return replace(findings, outcome=outcome), tail


def describe(problem: Problem, tail: Tail, totals: dict[str, Floats]) -> dict[str, Any]:
    """For the summary."""
    settles, long_run = future.long_run(problem, totals)
    return {
        "error": tail.error,
        "window_change": tail.window_change,
        "computed_horizon": float(totals["t"][-1]),
        "settles": settles,
        "time": float(totals["t"][problem.trusted_steps]),
        "totals": long_run,
    }


def _require_convergence(
    problem: Problem, before: future.Future | None, now: future.Future
) -> None:
    if before and now.closing > max(before.closing, 1e-6 * now.value.scale):
        raise InputError(
            f"the objective diverges: the final payoff, which closes the computed horizon, grows "
            f"with it, from {before.closing:.3g} to {now.closing:.3g}. Set it to 0. {_DIVERGES}"
        )
    for name, rate in now.growing.items():
        if before and name in before.growing:
            raise InputError(
                f"the objective diverges: by t = {problem.times[problem.trusted_steps]:g} "
                f"the {name} term still grows at the rate {rate:.3g}, and the discount is "
                f"{problem.declaration.discount.value:g}. {_DIVERGES}"
            )


def _compare(
    problem: Problem, before: future.Future | None, now: future.Future
) -> tuple[Tail, bool]:
    """The change since the shorter horizon bounds the error, and so does the extrapolated part."""
    if before is None:
        return Tail(now.guessed, None, []), False
    change = abs(now.value.objective - before.value.objective)
    moved = np.abs(now.window - before.window).max(axis=0) / (now.window.max(axis=0) + 1e-300)
    tail = Tail(min(change, now.guessed), float(moved.max()), [])
    wanted = 10 * problem.scenario.optimizer.tolerance * now.value.scale
    agree = change <= wanted and moved.max() <= _WINDOW_TOLERANCE
    return tail, not now.growing and bool(agree or now.guessed <= wanted)


def _lengthen(problem: Problem, policy: Floats, is_own_start: bool) -> Floats:
    """Double the unsaved part, and return a policy for it."""
    steps, middle = problem.steps, problem.trusted_steps
    added = steps - problem.scenario.time.steps
    if problem.scenario.optimizer.method == "none":
        problem.resize(steps + added)
        if is_own_start:
            return starting_policy(problem)
        return policy[np.minimum(np.arange(steps + added), steps - 1)]
    rows = np.concatenate([np.arange(middle), np.full(added, middle), np.arange(middle, steps + 1)])
    states = problem.states
    problem.resize(steps + added)
    np.take(states, rows, axis=0, out=problem.states, mode="clip")
    del states
    longer = policy[rows[:-1]]
    if problem.admissible.fixed:
        keys = [control.start.key for control in problem.declaration.controls]
        if message := violation(problem, problem.admissible.project(longer), keys):
            raise InputError(f"a fixed control leaves its bounds in the long run: {message}")
    return ReducedObjective(problem).paths.track(longer)

"""One local run, whose late policy is as well converged as its early one.

Under a discount, the late steps hardly count in the objective or in the gap, and beyond ρt ≈ 20
they drown in round-off. But the rest of a best policy is itself the best from where it then is. So
wherever the discount has fallen by another e², the remaining steps are solved on their own scale.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

from pollctl_fem.arrays import Floats
from pollctl_fem.nash import play as nash
from pollctl_fem.optimize import ddp as feedback
from pollctl_fem.optimize import spectral
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Value, Watcher
from pollctl_fem.optimize.regularisation import Pace

Method = Callable[[Objective, Floats, float, int, Watcher], Outcome]


def method_for(objective: Objective, pace: Pace | None = None, thorough: bool = True) -> Method:
    """`pace` and `thorough` are as in optimize/ddp.py."""
    if objective.is_lean:
        return spectral.maximize
    kind = nash.Play if objective.is_game else feedback.Search
    return functools.partial(feedback.maximize, pace=pace, thorough=thorough, kind=kind)


def maximize(
    method: Method,
    objective: Objective,
    start: Floats,
    tolerance: float,
    max_iterations: int,
    watch: Watcher,
) -> Outcome:
    """Run the method, and then again on each later part of the horizon that needs it."""
    whole = method(objective, start, tolerance, max_iterations, watch)
    if whole.status != "converged" or not objective.later_parts:
        return whole
    policy, status, has_changed = whole.best.policy, whole.status, False
    value = objective.evaluate(policy)
    objective.gap(policy)
    for first in objective.later_parts:
        part = objective.part(first)
        allowed = tolerance * part.scale + part.doubt
        if part.gap <= allowed or part.value.scale == 0:
            continue
        earlier = _sum(value, part.value, -1)
        own_tolerance = allowed / part.value.scale / 2
        with objective.only_from(first):
            outcome = method(
                objective, policy, own_tolerance, max_iterations, _adding(earlier, watch)
            )
            policy, status, has_changed = outcome.best.policy, outcome.status, True
            value = _sum(earlier, objective.evaluate(policy), 1)
            objective.gap(policy)
        if status != "converged":
            break
    if not has_changed:
        return whole
    # The earlier steps may have something to gain from the later ones' change.
    again = method(objective, policy, tolerance, max_iterations * (status == "converged"), watch)
    if status == "converged":
        return replace(again, notes=whole.notes, start_notes=whole.start_notes)
    note = f"the policy has converged before t = {part.time:g}, but not from then on"
    return Outcome(status, again.best, (*whole.notes, note), start_notes=whole.start_notes)


def _sum(a: Value, b: Value, sign: int) -> Value:
    terms = {name: a.terms[name] + sign * b.terms[name] for name in a.terms}
    return Value(terms, a.signs, a.penalty + sign * b.penalty)


def _adding(earlier: Value, watch: Watcher) -> Watcher:
    """A watcher that shows the objective of the whole horizon."""

    def whole(iterate: Iterate) -> Iterate:
        return replace(iterate, value=_sum(earlier, iterate.value, 1))

    return lambda now, best: watch(whole(now), whole(best))

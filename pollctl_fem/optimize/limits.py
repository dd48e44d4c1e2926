"""Meet the limits by the method of multipliers (Hestenes, Powell and Rockafellar).

Each round raises the objective less the penalties of model/limits.py, and then takes the prices
there as the next multipliers. A round ends as soon as its gains are small beside what that changes.

A stiffer limit is met sooner, but makes the gap harder to close, so the stiffness follows whichever
lags. A limit's tolerance leaves the objective uncertain by price × tolerance, and the gap may be as
much. A limit that stays broken at a ruinous price cannot be met, at least from this basin.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize import basins, local
from pollctl_fem.optimize.basins import Maximum
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Terms, Value, Watcher
from pollctl_fem.optimize.pace import FIRST_DAMPING, Pace

SOFT = 0.5  # the first penalty for an excess of the limit's own size, relative to the terms
PROGRESS = 0.6  # the share of its miss that a round may leave, before a limit gets stiffer
SETTLED = 0.03  # the gain of two steps, relative to the stake, at which a round ends
RUINOUS = 1e3  # what the excess is worth at the prices, relative to the terms
SURVEYS, SURVEY_ITERATIONS = 3, 1500


def maximize(
    objective: Objective, start: Floats, tolerance: float, max_iterations: int, watch: Watcher
) -> Outcome:
    """The outcome has no penalty in its value. The limits keep their last multipliers."""
    limits, rounds = objective.limits, _Rounds(objective, watch)
    if not all(limit.is_charging for limit in limits):
        _begin(objective, start)
    policy, wanted, is_last = start, tolerance, False
    before, largest = np.full(len(limits), np.inf), 1e-300
    notes: tuple[str, ...] = ()
    while True:
        left = max(max_iterations - rounds.iterations, 0)
        outcome = rounds.climb(policy, wanted, left, is_last or not left)
        best, notes, status = _plain(outcome.best), notes or outcome.notes, outcome.status
        policy, scale = best.policy, best.value.scale or 1.0
        found = [(limit, objective.amounts(limit, policy)) for limit in limits]
        misses = np.array([limit.miss(amounts) for limit, amounts in found])
        if status in ("interrupted", "abandoned") or (is_last and misses.max() <= 1):
            break
        largest = max(largest, scale)
        is_ruinous = sum(limit.slackness(amounts) for limit, amounts in found) > RUINOUS * largest
        if is_ruinous and (misses > np.maximum(1, 0.9 * before)).any():
            status = "infeasible"
            break
        if not left:
            status = "max_iterations"
            break
        wanted = (
            tolerance + sum(one.price(amounts) * one.allowance for one, amounts in found) / scale
        )
        lag = min(best.gap, best.feedback_gap or np.inf) / (wanted * scale)
        is_last = misses.max() <= 1 and lag < 3
        for (limit, amounts), miss, earlier in zip(found, misses, before, strict=True):
            limit.multiplier[:] = limit.prices(amounts)
            if lag > max(1, 3 * miss) and limit.stiffening > 1:
                limit.stiffen(0.5)
            elif miss > max(1, PROGRESS * earlier, lag):
                limit.stiffen(2)
        before = misses
    if not is_last:
        best = replace(best, gap=objective.gap(policy), feedback_gap=None)
    return Outcome(status, best, notes)


class _Rounds:
    """They share one pace, and one count of iterations."""

    def __init__(self, objective: Objective, watch: Watcher) -> None:
        self._objective, self._watch, self.iterations = objective, watch, 0
        self._pace = Pace(FIRST_DAMPING, steps=1)  # which takes no bold first step

    def climb(self, start: Floats, tolerance: float, left: int, thorough: bool) -> Outcome:
        """The last sweep forward is then that of the outcome."""
        objective, values = self._objective, []

        def watch(now: Iterate, best: Iterate) -> str | None:
            self.iterations += 1
            values.append(now.objective)
            if stop := self._watch(_plain(now), _plain(best)):
                return stop
            if thorough or len(values) <= 3:
                return None
            stake = sum(one.stake(objective.amounts(one, now.policy)) for one in objective.limits)
            return "settled" if abs(values[-1] - values[-3]) < SETTLED * stake else None

        method = local.method_for(objective, self._pace, thorough)
        outcome = local.maximize(method, objective, start, tolerance, left, watch)
        if objective.is_lean:
            objective.evaluate(outcome.best.policy)
        return outcome


def survey(
    objective: Objective, own: Floats, is_interrupted: Callable[[], bool], seed: int
) -> list[Maximum]:
    """As that of optimize/basins.py, with the limits' terms at each maximum.

    At any prices, the penalised maximum of a basin is at least its best that meets the limits. So
    survey at the prices of the best so far, and follow up only what does better at them.
    """
    found: list[Maximum] = []
    broken: list[Maximum] = []

    def climb(start: Floats) -> None:
        def watch(*_: Iterate) -> str | None:
            return "abandoned" if is_interrupted() else None

        try:
            outcome = maximize(objective, start, basins.ROUGH, SURVEY_ITERATIONS, watch)
        except (NotFiniteError, StepTooLongError):
            return
        maximum = replace(
            basins.maximum_of(objective, outcome),
            policy=outcome.best.policy,
            is_stationary=outcome.status == "converged",
            is_own=not found and not broken,
            terms=[limit.terms() for limit in objective.limits],
        )
        (broken if outcome.status == "infeasible" else found).append(maximum)

    climb(own.copy())
    for _ in range(SURVEYS if found or broken else 0):
        best = max(found or broken, key=lambda maximum: maximum.value.objective)
        assert best.policy is not None
        least = best.value.objective + basins.DISTINCT * best.value.scale if found else -np.inf
        terms = [_softened(one, keeps_prices=bool(found)) for one in best.terms]
        _adopt(objective, terms)
        seen = basins.survey(objective, best.policy, is_interrupted, seed)
        for other in seen[1:]:
            is_better = other.value.objective > seen[0].value.objective or not found
            if is_better and other.policy is not None:
                _adopt(objective, terms)
                climb(other.policy)
        if not any(one.value.objective > least for one in found):
            break
    return found or broken[:1]


def forget(objective: Objective) -> None:
    """Make the next run find its own prices."""
    _adopt(
        objective, [replace(_softened(one.terms(), False), rigour=0) for one in objective.limits]
    )


def _begin(objective: Objective, policy: Floats) -> None:
    value = objective.attempt(policy)
    if value is None:  # the model may be singular at a bound
        value = objective.evaluate(policy := objective.admissible.centre())
    scale = Value(value.terms, value.signs).scale or 1.0
    for limit in objective.limits:
        limit.begin(objective.amounts(limit, policy), SOFT * scale)


def _softened(terms: Terms, keeps_prices: bool) -> Terms:
    multiplier = terms.multiplier if keeps_prices else np.zeros(1)
    return Terms(multiplier, terms.rigour / terms.stiffening, 1.0, terms.size)


def _adopt(objective: Objective, terms: list[Terms]) -> None:
    for limit, own in zip(objective.limits, terms, strict=True):
        limit.adopt(own)


def _plain(iterate: Iterate) -> Iterate:
    return replace(iterate, value=Value(iterate.value.terms, iterate.value.signs))

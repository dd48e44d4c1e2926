"""Meet the limits by the method of multipliers (Hestenes, Powell and Rockafellar).

Each round raises the objective less the penalties of limits/penalties.py, and then takes the prices
there as the next multipliers. A round ends as soon as its gains are small beside what that changes.

A stiffer limit is met sooner, but makes the gap harder to close, so the stiffness follows whichever
lags. A limit's tolerance leaves the objective uncertain by price × tolerance, and the gap may be as
much. A limit that stays broken at a ruinous price cannot be met from this basin. The soft first
rounds may have led there, so the search is made once more, stiffly from the start.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Terms, Value, Watcher
from pollctl_fem.optimize.regularisation import FIRST_DAMPING, Pace
from pollctl_fem.search import basins, local
from pollctl_fem.search.basins import Maximum

SOFT = 0.5  # the first penalty for an excess of the limit's own size, relative to the terms
STIFF = 1e4  # how many times that is, in the second search
PROGRESS = 0.6  # the share of its miss that a round may leave, before a limit gets stiffer
STUCK = 0.9  # and the share from which on it has not moved
SETTLED = 0.03  # the gain of two steps, relative to the stake, at which a round ends
NEAR = 3  # a lag or a miss within this factor of another counts as level with it
RUINOUS = 1e3  # what the excess is worth at the prices, relative to the terms
GAME_ROUND = 10  # the most steps of a round in a game, whose objective says little
SURVEYS, SURVEY_ITERATIONS = 3, 1500


def maximize(
    objective: Objective, start: Floats, tolerance: float, max_iterations: int, watch: Watcher
) -> Outcome:
    """The outcome has no penalty in its value. The limits keep their last multipliers."""
    if not all(limit.is_charging for limit in objective.limits):
        _begin(objective, start)
    rounds = _Rounds(objective, watch, max_iterations)
    outcome = _meet(objective, rounds, start.copy(), tolerance)
    if outcome.status != "infeasible":
        return outcome
    ruinous = [limit.terms() for limit in objective.limits]
    for limit, terms in zip(objective.limits, ruinous, strict=True):
        limit.adopt(_softened(terms, keeps_prices=False))
        limit.stiffen(STIFF)
    rounds.restart()
    again = _meet(objective, rounds, start, tolerance)
    if again.status != "max_iterations":
        return again
    adopt(objective, ruinous)
    objective.evaluate(outcome.best.policy)
    return outcome


def _meet(objective: Objective, rounds: "_Rounds", policy: Floats, tolerance: float) -> Outcome:
    """A limit's `miss` is in allowances, and the `lag` is the gap over the one that is `wanted`.

    When both are about 1, the last round is thorough.
    """
    limits, wanted, is_last = objective.limits, tolerance, False
    before, largest = np.full(len(limits), np.inf), 1e-300
    while True:
        is_spent = not rounds.left
        outcome = rounds.climb(policy, wanted, thorough=is_last or is_spent)
        best, status = _plain(outcome.best), outcome.status
        policy, scale = best.policy, best.value.scale or 1.0
        found = [(limit, objective.amounts(limit, policy)) for limit in limits]
        misses = np.array([limit.miss(amounts) for limit, amounts in found])
        if status in ("interrupted", "abandoned") or (is_last and misses.max() <= 1):
            break
        largest = max(largest, scale)
        is_ruinous = sum(limit.slackness(amounts) for limit, amounts in found) > RUINOUS * largest
        if is_ruinous and (misses > np.maximum(1, STUCK * before)).any():
            status = "infeasible"
            break
        if is_spent:
            status = "max_iterations"
            break

        for limit, amounts in found:
            limit.multiplier[:] = limit.prices(amounts)
        wanted = tolerance + sum(limit.doubt() for limit in limits) / scale
        lag = min(best.gap, best.feedback_gap or np.inf) / (wanted * scale)
        is_last = misses.max() <= 1 and lag < NEAR
        for limit, miss, earlier in zip(limits, misses, before, strict=True):
            if lag > max(1, NEAR * miss) and limit.stiffening > 1:
                limit.stiffen(1 / 2)
            elif miss > max(1, PROGRESS * earlier, lag):
                limit.stiffen(2)
        before = misses
    if not is_last:
        best = replace(best, gap=objective.gap(policy), feedback_gap=None)
    notes = outcome.notes if status == outcome.status else ()
    debt = NEAR * sum(one.slackness(amounts) for one, amounts in found) * (misses.max() > 1)
    return Outcome(status, best, notes, float(debt), tuple(dict.fromkeys(rounds.start_notes)))


class _Rounds:
    """They share one pace, and one count of iterations."""

    def __init__(self, objective: Objective, watch: Watcher, max_iterations: int) -> None:
        self._objective, self._watch, self.left = objective, watch, max_iterations
        self.start_notes: tuple[str, ...] = ()
        self.restart()

    def restart(self) -> None:
        self._pace = Pace(FIRST_DAMPING, steps=1)  # which takes no bold first step

    def climb(self, start: Floats, tolerance: float, thorough: bool) -> Outcome:
        """The last sweep forward is then that of the outcome."""
        objective, values = self._objective, []

        def watch(now: Iterate, best: Iterate) -> str | None:
            self.left = max(self.left - 1, 0)
            values.append(now.objective)
            if stop := self._watch(_plain(now), _plain(best)):
                return stop
            if thorough or len(values) <= 3:
                return None
            if objective.is_game and len(values) > GAME_ROUND:
                return "settled"
            stake = sum(one.stake(objective.amounts(one, now.policy)) for one in objective.limits)
            return "settled" if abs(values[-1] - values[-3]) < SETTLED * stake else None

        method = local.method_for(objective, self._pace, thorough)
        outcome = local.maximize(method, objective, start, tolerance, self.left, watch)
        self.start_notes += outcome.start_notes
        if objective.is_lean:
            objective.evaluate(outcome.best.policy)
        if np.isinf(outcome.best.gap):  # it settled in a later part, and took no step after that
            best = replace(outcome.best, gap=objective.gap(outcome.best.policy))
            return replace(outcome, best=best)
        return outcome


def survey(
    objective: Objective, own: Floats, is_interrupted: Callable[[], bool], seed: int
) -> list[Maximum]:
    """As that of search/basins.py, with the limits' terms at each maximum.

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
        adopt(objective, terms)
        seen = basins.survey(objective, best.policy, is_interrupted, seed)
        for other in seen[1:]:
            is_better = other.value.objective > seen[0].value.objective or not found
            if is_better and other.policy is not None:
                adopt(objective, terms)
                climb(other.policy)
        if not any(one.value.objective > least for one in found):
            break
    return found or broken[:1]


def forget(objective: Objective) -> None:
    """Make the next run find its own prices."""
    adopt(objective, [replace(_softened(one.terms(), False), rigour=0) for one in objective.limits])


def _begin(objective: Objective, start: Floats) -> None:
    """On the scale of the start, and of the centre. The model may be singular at either."""
    scales, samples = [], []
    for policy in (start, objective.admissible.centre()):
        if value := objective.attempt(policy):
            scales.append(Value(value.terms, value.signs).scale)
            samples.append([objective.amounts(one, policy).copy() for one in objective.limits])
    if not scales:
        objective.evaluate(start)  # raises, with the reason
    for limit, amounts in zip(objective.limits, zip(*samples, strict=True), strict=True):
        limit.measure(amounts)
        limit.begin(SOFT * (scales[0] or scales[-1] or 1.0))


def _softened(terms: Terms, keeps_prices: bool) -> Terms:
    multiplier = terms.multiplier if keeps_prices else np.zeros(1)
    return Terms(multiplier, terms.rigour / terms.stiffening, 1.0, terms.magnitude)


def adopt(objective: Objective, terms: Sequence[Terms]) -> None:
    """Make each limit charge on its own of these terms."""
    for limit, own in zip(objective.limits, terms, strict=True):
        limit.adopt(own)


def _plain(iterate: Iterate) -> Iterate:
    return replace(iterate, value=Value(iterate.value.terms, iterate.value.signs))

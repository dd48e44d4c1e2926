"""Meet the limits by the augmented Lagrangian method (Hestenes 1969; Powell 1969).

Each round raises the objective less the penalties of limits/penalties.py, and then takes the prices
there as the next multipliers. A round ends as soon as its gains are small beside what that changes.
A larger penalty parameter meets a limit sooner, but makes the gap harder to close, so it follows
whichever lags. A limit's tolerance leaves the objective uncertain by price × tolerance, and the gap
may be as much. A limit that stays violated at a ruinous price cannot be met from this basin. The
soft first rounds may have led there, so the search is made once more, with a large penalty from the
start.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.limits.multipliers import Multipliers
from pollctl_fem.limits.penalties import amounts_of, limits_of
from pollctl_fem.optimize.ddp import tuned
from pollctl_fem.optimize.method import Method, within
from pollctl_fem.optimize.objective import Iterate, Outcome, Watcher
from pollctl_fem.optimize.regularisation import Regularisation
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search import local

SOFT = 0.5  # the first penalty for an excess of the limit's own size, relative to the terms
STIFF = 1e4  # how many times that is, in the second search
PROGRESS = 0.6  # the share of its violation that a round may leave, before the penalty grows
STUCK = 0.9  # and the share from which on it has not moved
SETTLED = 0.03  # the gain of two steps, relative to the pending change, at which a round ends
NEAR = 3  # a lag or a violation within this factor of another counts as level with it
RUINOUS = 1e3  # what the excess is worth at the prices, relative to the terms
BLIND_ROUND = 10  # the most steps of a round, for a method whose objective says little


def maximize(
    problem: Problem, method: type[Method], start: Floats, settings: Optimizer, watch: Watcher
) -> Outcome:
    """The outcome has no penalty in its value. The limits keep their last multipliers."""
    limits = limits_of(problem)
    if not all(limit.has_penalty for limit in limits):
        _begin(problem, start)
    rounds = _Rounds(problem, method, settings, watch)
    outcome = rounds.meet_limits(start.copy())
    if outcome.status is not Status.INFEASIBLE:
        return outcome

    ruinous = multipliers_of(problem)
    for limit, own in zip(limits, ruinous, strict=True):
        limit.adopt(own.softened().unpriced())
        limit.scale_penalty(STIFF)
    again = rounds.meet_limits(start)
    if again.status is not Status.MAX_ITERATIONS:
        return again
    adopt(problem, ruinous)
    trajectory = problem.objective.evaluate(outcome.best.policy)
    return replace(outcome, best=replace(outcome.best, trajectory=trajectory))


def multipliers_of(problem: Problem) -> list[Multipliers]:
    return [limit.multipliers() for limit in limits_of(problem)]


def adopt(problem: Problem, multipliers: Sequence[Multipliers]) -> None:
    for limit, own in zip(limits_of(problem), multipliers, strict=True):
        limit.adopt(own)


def forget(problem: Problem) -> None:
    """Make the next run find its own prices."""
    for limit in limits_of(problem):
        limit.adopt(Multipliers(np.zeros(1), 0.0, 1.0, limit.magnitude))


def _begin(problem: Problem, start: Floats) -> None:
    """On the scale of the start, and of the centre. The model may be singular at either."""
    limits, scales, samples = limits_of(problem), [], []
    for policy in (start, problem.admissible.centre()):
        trajectory = problem.objective.attempt(policy)
        if trajectory.is_finite:
            scales.append(trajectory.value.without_penalty().scale)
            samples.append([amounts_of(problem, limit, trajectory) for limit in limits])
    if not scales:
        problem.objective.evaluate(start)  # raises, with the reason
    for limit, amounts in zip(limits, zip(*samples, strict=True), strict=True):
        limit.measure(amounts)
        limit.begin(SOFT * (scales[0] or scales[-1] or 1.0))


class _Rounds:
    """They share one count of iterations."""

    def __init__(
        self, problem: Problem, method: type[Method], settings: Optimizer, watch: Watcher
    ) -> None:
        self._problem, self._method, self._settings, self._watch = problem, method, settings, watch
        self._limits, self._left = limits_of(problem), settings.max_iterations
        self._start_notes: dict[str, None] = {}

    def meet_limits(self, policy: Floats) -> Outcome:
        """The violations are in allowances, and the lag is the gap over the one that is `wanted`.

        When both are about 1, the last round is thorough.
        """
        problem, regularisation = self._problem, Regularisation()
        wanted, is_last = self._settings.tolerance, False
        before, largest_scale = np.full(len(self._limits), np.inf), 0.0
        while True:
            is_spent = not self._left
            outcome = self._climb(policy, wanted, regularisation, is_last or is_spent)
            best, status = _without_penalty(outcome.best), outcome.status
            policy, scale = best.policy, best.value.scale or 1.0
            found = [(limit, amounts_of(problem, limit, best.trajectory)) for limit in self._limits]
            violations = np.array([limit.violation(amounts) for limit, amounts in found])
            slackness = sum(limit.slackness(amounts) for limit, amounts in found)
            largest_scale, are_met = max(largest_scale, scale), violations.max() <= 1
            if status in (Status.INTERRUPTED, Status.ABANDONED) or (is_last and are_met):
                break
            is_stuck = (violations > np.maximum(1, STUCK * before)).any()
            if is_stuck and slackness > RUINOUS * largest_scale:
                status = Status.INFEASIBLE
                break
            if is_spent:
                status = Status.MAX_ITERATIONS
                break

            for limit, amounts in found:
                limit.multiplier[:] = limit.prices(amounts)
            wanted = self._settings.tolerance + problem.payoff.uncertainty() / scale
            lag = min(best.gap, best.feedback_gap or np.inf) / (wanted * scale)
            self._update_penalties(violations, before, lag)
            before, is_last = violations, are_met and lag < NEAR

        if not is_last:
            best = replace(best, gap=problem.objective.gap(best.trajectory), feedback_gap=None)
        notes = outcome.notes if status is outcome.status else ()
        debt = 0.0 if are_met else NEAR * slackness
        return Outcome(status, best, notes, tuple(self._start_notes), debt)

    def _update_penalties(self, violations: Floats, before: Floats, lag: float) -> None:
        for limit, violation, earlier in zip(self._limits, violations, before, strict=True):
            if lag > max(1, NEAR * violation) and limit.growth > 1:
                limit.scale_penalty(1 / 2)
            elif violation > max(1, PROGRESS * earlier, lag):
                limit.scale_penalty(2)

    def _climb(
        self, start: Floats, tolerance: float, regularisation: Regularisation, is_thorough: bool
    ) -> Outcome:
        problem, values = self._problem, []

        def watch(now: Iterate, best: Iterate) -> Status | None:
            self._left = max(self._left - 1, 0)
            values.append(now.objective)
            if stop := self._watch(_without_penalty(now), _without_penalty(best)):
                return stop
            if not is_thorough and self._has_settled(now, values):
                return Status.SETTLED
            return None

        method = tuned(self._method, regularisation, is_thorough)
        settings = within(self._settings, tolerance, self._left)
        outcome = local.climb(problem, method, start, settings, watch)
        self._start_notes |= dict.fromkeys(outcome.start_notes)
        if np.isinf(outcome.best.gap):  # it settled in a later part, and took no step after that
            best = replace(outcome.best, gap=problem.objective.gap(outcome.best.trajectory))
            return replace(outcome, best=best)
        return outcome

    def _has_settled(self, now: Iterate, values: list[float]) -> bool:
        if len(values) <= 3:
            return False
        if not self._method.raises_objective and len(values) > BLIND_ROUND:
            return True
        pending = 0.0
        for limit in self._limits:
            pending += limit.pending_change(amounts_of(self._problem, limit, now.trajectory))
        return abs(values[-1] - values[-3]) < SETTLED * pending


def _without_penalty(iterate: Iterate) -> Iterate:
    return replace(iterate, value=iterate.value.without_penalty())

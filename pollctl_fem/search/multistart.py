"""Full runs from several starts, of which the best is kept.

The starts are the scenario's own, the best that search/basins.py finds, and any random ones that
the scenario asks for.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pollctl_fem.admissible.samples import random_policy
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.objective import Iterate, Outcome, Value, Watcher
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search import basins
from pollctl_fem.search.coarse import Keeper, Offer, Surveyed, surveyed
from pollctl_fem.search.paths import Paths
from pollctl_fem.search.race import DISTINCT, NEAR, Maximum, Race, height, maximum_of

# How far behind the survey's best a maximum may lie, relative to the terms, and yet be followed up.
_UNFINISHED_MARGIN, _COARSE_MARGIN = 2e-3, 1e-2

Climb = Callable[[Floats, Optimizer, Watcher], Outcome]


@dataclass(frozen=True)
class Attempt:
    """How the run from one of `optimizer.starts` ended."""

    status: Status
    objective: float | None


@dataclass(frozen=True)
class Findings:
    outcome: Outcome
    maxima: list[Maximum] = field(default_factory=list)  # the outcome's first
    # Those that only a coarse model saw, each with an estimate of its objective.
    estimates: list[tuple[float, Maximum]] = field(default_factory=list)
    regrets: list[float] = field(default_factory=list)  # in a game, what each player could gain

    @property
    def value(self) -> Value:
        return self.outcome.best.value


def _are_twins(one: Maximum, other: Maximum, margin: float) -> bool:
    """By what a coarse model shares with the problem."""
    apart = np.abs(one.totals - other.totals).sum(axis=0)
    are_near = (apart <= 3 * NEAR * np.abs(one.totals).sum(axis=0)).all()
    return bool(are_near) and height(other) <= height(one) + 3 * margin * one.value.scale


class Multistart:
    """`climb` makes one local run. A subclass may carry more than a policy from run to run."""

    def __init__(
        self,
        problem: Problem,
        climb: Climb,
        settings: Optimizer,
        watch: Watcher,
        keeper: Keeper | None,
    ) -> None:
        self._keeper = keeper
        self._problem, self._climb, self._settings, self._watch = problem, climb, settings, watch
        self._paths = Paths(problem)
        self._maxima: list[Maximum] = []  # the winner's first
        self._estimates: list[tuple[float, Maximum]] = []
        self._is_interrupted = self._last_has_won = self._has_own = False

    def run(
        self, start: Floats, explore: bool, attempts: list[Attempt], own: Floats | None = None
    ) -> Findings:
        """`attempts` gains one for each start. Those that have converged are not made again.

        A search that carries on from `start` surveys the basins from its `own` first policy. If
        that is `start` itself, the survey begins where its run has ended.
        """
        done = {i for i, attempt in enumerate(attempts) if attempt.status is Status.CONVERGED}

        def record(index: int, attempt: Attempt) -> None:
            if not self._is_interrupted and index not in done:
                attempts[index : index + 1] = [attempt]

        if not explore or own is not None:
            self._enter(start, is_own=not explore)
        if explore and not self._is_interrupted:
            if own is start:
                own, self._has_own = self._winner.best.policy.copy(), True
            own = start if own is None else own
            self._begin_afresh()
            with surveyed(self._problem) as place:
                self._follow_up(place.run(self._survey, own, self._keeper), own, place)
        record(0, Attempt(self._winner.status, self._winner.best.objective))
        for index in range(1, self._settings.starts):
            if index not in done and not self._is_interrupted:
                record(index, self._from_random_start(index))
        outcome = self._winner
        if self._is_interrupted:
            outcome = replace(outcome, status=Status.INTERRUPTED)
        return Findings(outcome, self._maxima, self._estimates)

    def _survey(self, problem: Problem, own: Floats, offer: Offer) -> list[Maximum]:
        return basins.survey(problem, own, offer)

    def _begin_afresh(self) -> None:
        """Forget what earlier runs have left behind."""

    def _take_lead(self, outcome: Outcome) -> None:
        self._winner = outcome

    def _is_own_start_enough(self, found: list[Maximum]) -> bool:
        return len(found) <= 1

    def _pursue(self, maximum: Maximum, contends: bool, own: Floats, place: Surveyed) -> bool:
        """Make a full run towards a maximum that the survey saw, or return False."""
        if maximum.is_own and (contends or place.is_coarse):
            self._enter(own, is_racing=True, is_own=True)
            return True
        if not contends or maximum.policy is None:
            return False
        with contextlib.suppress(NotFiniteError):  # what the coarse model did not show
            self._enter(place.lift(maximum.policy), is_racing=True)
        return True

    def _follow_up(self, found: list[Maximum], own: Floats, place: Surveyed) -> None:
        """The start's own basin, and the best of the others."""
        if self._is_own_start_enough(found) and not self._maxima:
            self._enter(own, is_own=True)
            return
        if not found:
            return
        best, others = max(found, key=height).value, []
        carried = self._maxima[0] if self._maxima else None
        for maximum in sorted(found, key=height, reverse=True):
            if self._is_interrupted:
                break
            margin = DISTINCT if maximum.is_stationary else _UNFINISHED_MARGIN
            margin += _COARSE_MARGIN * place.is_coarse
            contends = height(maximum) >= best.objective - margin * best.scale
            is_known = self._has_own and maximum.is_own
            if carried and (is_known or _are_twins(carried, maximum, margin)):
                carried.is_own |= maximum.is_own
            elif not self._pursue(maximum, contends, own, place):
                others.append(replace(maximum, policy=None))
        if not self._maxima:
            self._begin_afresh()
            self._enter(own, is_own=True)
        if not (self._last_has_won or self._is_interrupted):
            self._watch(self._winner.best, self._winner.best)  # so that the history ends with it

        if not place.is_coarse:
            self._maxima += others
            return
        for maximum in others:  # the coarse model errs much alike in every basin
            shortfall = best.objective - height(maximum)
            self._estimates.append((self._winner.best.objective - shortfall, maximum))

    def _from_random_start(self, index: int) -> Attempt:
        self._begin_afresh()
        start = random_policy(self._problem.admissible, (self._settings.seed, index))
        try:
            outcome = self._enter(start)
        except NotFiniteError:
            return Attempt(Status.FAILED, None)
        return Attempt(outcome.status, outcome.best.objective)

    def _enter(self, start: Floats, is_racing: bool = False, is_own: bool = False) -> Outcome:
        """Climb from a start. A racing run is abandoned once it cannot win."""
        race = Race(self._paths, self._maxima if is_racing else [], basins.SHORT)

        def watch(now: Iterate, best: Iterate) -> Status | None:
            if self._maxima and self._winner.best.objective > best.objective:
                best = self._winner.best
            if stop := self._watch(now, best):
                return stop
            return Status.ABANDONED if race.is_lost(now) else None

        outcome = self._climb(start, self._settings, watch)
        self._is_interrupted |= outcome.status is Status.INTERRUPTED
        maximum = maximum_of(self._paths, outcome)
        maximum.is_own = is_own
        self._last_has_won = not self._maxima or self._wins(outcome)
        if self._last_has_won:
            self._take_lead(outcome)
            self._maxima.insert(0, maximum)
        elif not race.has_merged:
            self._maxima.append(maximum)
        return outcome

    def _wins(self, challenger: Outcome) -> bool:
        """The higher objective wins, but within the tolerance a converged run beats any other.
        An infeasible one loses."""
        margin = self._settings.tolerance * self._winner.best.value.scale

        def merit(outcome: Outcome) -> tuple[bool, float]:
            bonus = margin * (outcome.status is Status.CONVERGED)
            is_feasible = outcome.status is not Status.INFEASIBLE
            return is_feasible, outcome.best.objective - outcome.debt + bonus

        return challenger.status is not Status.ABANDONED and merit(challenger) > merit(self._winner)

"""Run the method that a scenario names, from one start or several."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.limits import augmented_lagrangian as limits
from pollctl_fem.nash import equilibrium
from pollctl_fem.optimize.objective import (
    Iterate,
    Objective,
    Outcome,
    Scout,
    Terms,
    Value,
    Watcher,
    measured,
)
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search import basins, local
from pollctl_fem.search.basins import Maximum

# How far behind the survey's best a maximum may lie, relative to the terms, and yet be followed up.
_UNFINISHED_MARGIN, _COARSE_MARGIN = 2e-3, 1e-2


@dataclass(frozen=True)
class Findings:
    outcome: Outcome
    maxima: list[Maximum]  # the outcome's first
    estimates: list[tuple[float, Maximum]]  # those that only a coarse model saw, with a value
    temptations: Sequence[float] = ()  # in a game, what each player could gain alone


def optimize(
    objective: Objective,
    start: Floats,
    settings: Optimizer,
    watch: Watcher,
    finished: list[dict[str, Any]],
    scout: Scout | None,
) -> Findings:
    """`finished` gains a record for each start; those that have converged are not run again.

    With a `scout`, other basins than the start's are sought.
    """
    if settings.method == "none":
        now = measured(objective, start, objective.admissible.zeros())
        watch(now, now)
        return Findings(Outcome("evaluated", now), [], [])
    if settings.method == "paper":
        from pollctl_fem.optimize import paper

        return Findings(paper.maximize(objective, start, settings, watch), [], [])

    def record(index: int, status: str, value: float | None) -> None:
        if status != "interrupted" and index not in settled:
            finished[index : index + 1] = [{"status": status, "objective": value}]

    settled = {i for i, entry in enumerate(finished) if entry["status"] == "converged"}
    contest = _Contest(objective, settings, watch)
    if scout:
        contest.explore(start, scout)
    else:
        contest.enter(start, is_own=True)
    del start
    record(0, contest.status, contest.winner.best.objective)
    for index in range(1, settings.starts):
        if index not in settled and not contest.is_interrupted:
            try:
                limits.forget(objective)
                outcome = contest.enter(objective.admissible.random((settings.seed, index)))
                record(index, outcome.status, outcome.best.objective)
                del outcome
            except NotFiniteError:
                record(index, "failed", None)
    limits.adopt(objective, contest.terms)
    return Findings(
        replace(contest.winner, status=contest.status), contest.maxima, contest.estimates
    )


def play(
    objective: Objective,
    start: Floats,
    settings: Optimizer,
    watch: Watcher,
    is_interrupted: Callable[[], bool],
) -> Findings:
    """The equilibrium of a game."""
    outcome, gains = equilibrium.find(objective, climb, start, settings, watch, is_interrupted)
    return Findings(outcome, [], [], gains)


def climb(
    objective: Objective, start: Floats, tolerance: float, max_iterations: int, watch: Watcher
) -> Outcome:
    """One local run, by the method that suits the objective."""
    if objective.limits:
        return limits.maximize(objective, start, tolerance, max_iterations, watch)
    return local.maximize(
        local.method_for(objective), objective, start, tolerance, max_iterations, watch
    )


class _Contest:
    """Full runs, of which the best is kept."""

    winner: Outcome
    terms: list[Terms]  # of the limits, for the winner

    def __init__(self, objective: Objective, settings: Optimizer, watch: Watcher) -> None:
        self._objective, self._settings, self._watch = objective, settings, watch
        self.maxima: list[Maximum] = []
        self.estimates: list[tuple[float, Maximum]] = []
        self._last: Value | None = None  # where the last run ended
        self.is_interrupted = False

    @property
    def status(self) -> str:
        return "interrupted" if self.is_interrupted else self.winner.status

    def explore(self, own: Floats, scout: Scout) -> None:
        """Survey the basins, and follow up the start's own and the best of the others."""
        has_limits = bool(self._objective.limits)  # then the survey also finds their prices
        survey = limits.survey if has_limits else basins.survey
        found = scout.run(functools.partial(survey, seed=self._settings.seed), own)
        if not found or (len(found) == 1 and not has_limits):
            self.enter(own, is_own=True)
            return
        best = max(found, key=lambda maximum: maximum.value.objective).value
        others = []
        for maximum in sorted(found, key=lambda maximum: -maximum.value.objective):
            margin = _COARSE_MARGIN * scout.is_coarse
            margin += basins.DISTINCT if maximum.is_stationary else _UNFINISHED_MARGIN
            contends = maximum.value.objective >= best.objective - margin * best.scale
            if self.is_interrupted:
                break
            if maximum.is_own and (contends or scout.is_coarse) and not has_limits:
                self.enter(own, racing=True, is_own=True)
            elif contends and maximum.policy is not None:
                with contextlib.suppress(NotFiniteError):  # what the coarse model did not show
                    start = scout.lift(maximum.policy, maximum.terms)
                    self.enter(start, racing=not has_limits, is_own=maximum.is_own)
            else:
                others.append(replace(maximum, policy=None))
        if not self.maxima:
            limits.forget(self._objective)
            self.enter(own, is_own=True)
        if self._last is not self.winner.best.value and not self.is_interrupted:
            self._watch(self.winner.best, self.winner.best)  # so that the history ends with it
        if scout.is_coarse:  # which errs much alike in every basin
            for maximum in others:
                shortfall = best.objective - maximum.value.objective
                self.estimates.append((self.winner.best.objective - shortfall, maximum))
        else:
            self.maxima += others

    def enter(self, start: Floats, racing: bool = False, is_own: bool = False) -> Outcome:
        """Climb from a start. A `racing` run is abandoned once it cannot win."""
        objective, settings = self._objective, self._settings
        race = basins.Race(objective, self.maxima if racing else [], basins.SHORT)

        def watch(now: Iterate, best: Iterate) -> str | None:
            if self.maxima and self.winner.best.objective > best.objective:
                best = self.winner.best
            return self._watch(now, best) or ("abandoned" if race.is_lost(now) else None)

        outcome = climb(objective, start, settings.tolerance, settings.max_iterations, watch)
        objective.release()
        self._last = outcome.best.value
        self.is_interrupted |= outcome.status == "interrupted"
        maximum = replace(basins.maximum_of(objective, outcome), is_own=is_own)
        if not self.maxima or (outcome.status != "abandoned" and self._wins(outcome)):
            self.winner, self.terms = outcome, [limit.terms() for limit in objective.limits]
            self.maxima.insert(0, maximum)
        elif not race.has_merged:
            self.maxima.append(maximum)
        return outcome

    def _wins(self, challenger: Outcome) -> bool:
        """The higher objective wins, but within the tolerance a converged run beats any other.
        One that cannot meet the limits loses."""
        margin = self._settings.tolerance * self.winner.best.value.scale

        def merit(outcome: Outcome) -> tuple[bool, float]:
            bonus = margin * (outcome.status == "converged")
            return outcome.status != "infeasible", outcome.best.objective - outcome.debt + bonus

        return merit(challenger) > merit(self.winner)

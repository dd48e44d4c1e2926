"""The search for other basins under limits, in which every maximum has its own multipliers.

By weak duality, the penalised maximum of a basin at any prices is at least its best that meets the
limits. So survey at the prices of the best so far, and follow up only what does better at them.
"""

import contextlib
import sys
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize.method import within
from pollctl_fem.optimize.objective import Iterate, Outcome
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.relaxation import Multipliers, adopt, forget, multipliers_of
from pollctl_fem.relaxed.safeguards import maximize
from pollctl_fem.search import basins
from pollctl_fem.search.coarse import Offer, Surveyed
from pollctl_fem.search.local import method_for
from pollctl_fem.search.multistart import Attempt, Findings, Multistart
from pollctl_fem.search.paths import Paths
from pollctl_fem.search.race import DISTINCT, ROUGH, Maximum, Race, height, maximum_of

SURVEYS, SURVEY_ITERATIONS = 3, 1500


@dataclass(kw_only=True, eq=False)
class PricedMaximum(Maximum):
    multipliers: list[Multipliers]


class PricedMultistart(Multistart):
    """The limits end up with the winner's multipliers."""

    def run(
        self, start: Floats, explore: bool, attempts: list[Attempt], own: Floats | None = None
    ) -> Findings:
        findings = super().run(start, explore, attempts, own)
        adopt(self._problem, self._multipliers)
        for one in self._problem.relaxations:
            one.finish()
        return findings

    def _survey(self, problem: Problem, own: Floats, offer: Offer) -> list[Maximum]:
        return _Survey(problem, offer).run(own)

    def _begin_afresh(self) -> None:
        forget(self._problem)

    def _take_lead(self, outcome: Outcome) -> None:
        super()._take_lead(outcome)
        self._multipliers = multipliers_of(self._problem)

    def _is_own_start_enough(self, found: list[Maximum]) -> bool:
        return not found  # even one maximum brings its prices

    def _pursue(self, maximum: Maximum, contends: bool, own: Floats, place: Surveyed) -> bool:
        if not (contends and isinstance(maximum, PricedMaximum) and maximum.policy is not None):
            return False
        for limit, found in zip(self._problem.relaxations, maximum.multipliers, strict=True):
            multiplier = place.spread(found.multiplier) if limit.is_pointwise else found.multiplier
            limit.adopt(replace(found, multiplier=multiplier))
            if place.is_coarse:
                limit.soften_halfway()
        with contextlib.suppress(NotFiniteError):  # what the coarse model did not show
            self._enter(place.lift(maximum.policy), is_own=maximum.is_own)
        return True


class _Survey:
    def __init__(self, problem: Problem, offer: Offer) -> None:
        self._problem, self._offer = problem, offer
        self._lesser: list[Maximum] = []  # where there are no limits, whose prices they would lack
        self._feasible: list[PricedMaximum] = []
        self._infeasible: list[PricedMaximum] = []

    def run(self, own: Floats) -> list[Maximum]:
        """The maxima that meet the limits, or else the one that the start leads to."""
        self._climb(own.copy())
        if not (self._feasible or self._infeasible):
            return []
        for _ in range(SURVEYS):
            if not self._finds_better():
                break
        return [*self._feasible, *self._lesser] if self._feasible else [*self._infeasible[:1]]

    def _finds_better(self) -> bool:
        best = max(self._feasible or self._infeasible, key=height)
        policy = best.policy
        assert policy is not None
        multipliers = [own.softened() for own in best.multipliers]
        to_beat = height(best) + DISTINCT * best.value.scale
        if not self._feasible:
            multipliers, to_beat = [own.unpriced() for own in multipliers], -np.inf
        adopt(self._problem, multipliers)
        seen = basins.survey(self._problem, policy, lambda _: self._offer(policy))
        for other in seen[1:]:
            is_better = height(other) > height(seen[0]) or not self._feasible
            if is_better and other.policy is not None:
                adopt(self._problem, multipliers)
                self._climb(other.policy, is_in_basin=True)
            elif not is_better and not self._problem.declaration.limits:
                self._lesser.append(replace(other, value=other.value.without_penalty()))
        return any(height(maximum) > to_beat for maximum in self._feasible)

    def _climb(self, start: Floats, is_in_basin: bool = False) -> None:
        problem = self._problem
        race = Race(Paths(problem), list(self._feasible), grace=sys.maxsize)  # only to merge

        def watch(now: Iterate, best: Iterate) -> Status | None:
            leader = max(self._feasible, key=height, default=None)
            self._offer(best.policy if leader is None or leader.policy is None else leader.policy)
            is_over = race.is_lost(now) or interruption.requested(problem.space.comm)
            return Status.ABANDONED if is_over else None

        settings = within(problem.setup.scenario.optimizer, ROUGH, SURVEY_ITERATIONS)
        try:
            outcome = maximize(problem, method_for(problem), start, settings, watch, is_in_basin)
        except (NotFiniteError, StepTooLongError):
            return
        if race.has_merged:
            return
        found = maximum_of(Paths(problem), outcome)
        maximum = PricedMaximum(**vars(found), multipliers=multipliers_of(problem))
        maximum.policy = outcome.best.policy
        maximum.is_stationary = outcome.status is Status.CONVERGED
        maximum.is_own = not self._feasible and not self._infeasible
        if outcome.status is Status.INFEASIBLE:
            self._infeasible.append(maximum)
        else:
            self._feasible.append(maximum)

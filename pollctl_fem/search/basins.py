"""Seek other basins, by short runs from other starts.

The first round starts from policies that are the same everywhere and always. Most of its runs soon
come to a maximum that is already known, and are abandoned there. The survey ends if all do so
quickly, and there is no brink between two fates. If not, those starts follow with less damping,
then random ones, and then those of search/separatrix.py. Last, the best policy is crossed with others,
each in a part of the domain: where diffusion is weak, every place has basins of its own. And
a stretch of it is repeated: where the economy goes in cycles, one more of them is another basin.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize import ddp as feedback
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Terms, Value
from pollctl_fem.optimize.regularisation import FIRST_DAMPING, Pace
from pollctl_fem.search.separatrix import Switch

ROUGH = 2e-5  # the tolerance of a short run
SHORT, GRACE = 150, 25  # its most iterations, and those that it gets however badly it does
QUICK = 8  # if all of the first round end within so many, at one maximum, the survey ends
NEAR = 0.03  # the relative distance of the states within which two runs share a basin
DISTINCT = 1e-4  # the least relative difference between the objectives of two maxima
GENTLE = 1.0  # a first damping that stays near the start for a while
RANDOM_STARTS = 12
RESCUES = 4  # the most rounds of starts at the brink, each from the last one's gain
MOST_CROSSINGS, VAIN_CROSSINGS = 40, 10  # in all, and in a row without a gain
CONTENDERS = 2  # how many maxima keep their policy


@dataclass(frozen=True)
class Maximum:
    """Where a run ended."""

    value: Value
    is_stationary: bool
    sketch: Floats  # its states at a few times
    totals: Floats  # their integrals
    policy: Floats | None = None
    is_own: bool = False  # whether the run began at the given start
    terms: Sequence[Terms] = ()  # of the limits there


def maximum_of(objective: Objective, outcome: Outcome) -> Maximum:
    """Of the run that has just ended."""
    sketch = objective.paths.sketch()
    is_stationary = outcome.status == "converged" or outcome.best.meets(ROUGH)
    return Maximum(outcome.best.value, is_stationary, sketch, objective.paths.totals(sketch))


class Race:
    """Follows one run among others, and says when it can no longer find anything better."""

    def __init__(self, objective: Objective, known: list[Maximum], grace: int) -> None:
        self._objective, self._known, self._grace = objective, known, grace
        self._objectives: list[float] = []
        self.has_merged = False

    @property
    def iterations(self) -> int:
        return len(self._objectives) - 1

    def is_lost(self, now: Iterate) -> bool:
        """After its `grace` of iterations, a run must gain fast enough to catch up."""
        self._objectives.append(now.objective)
        if not self._known:
            return False
        least = now.objective - DISTINCT * now.value.scale
        higher = [other.sketch for other in self._known if other.value.objective >= least]
        if higher and not self.has_merged:
            paths = self._objective.paths
            self.has_merged = paths.distance(paths.sketch(), np.array(higher)) < NEAR
        if self.has_merged or self.iterations < self._grace:
            return self.has_merged
        recent_gain = now.objective - self._objectives[-self._grace // 2]
        return now.objective + 10 * recent_gain < max(m.value.objective for m in self._known)


def survey(
    objective: Objective, own: Floats, is_interrupted: Callable[[], bool], seed: int = 0
) -> list[Maximum]:
    """The maxima found, first that of the start `own`; none if that start fails."""
    search = _Survey(objective, is_interrupted)
    is_linear = search.climb(own.copy(), FIRST_DAMPING) <= 1
    if not search.found:
        return []
    search.found[0] = replace(search.found[0], is_own=True)
    longest = 0
    for tried, start in enumerate(objective.admissible.steady(search.leaders[0]), 1):
        longest = max(longest, search.climb(start, FIRST_DAMPING if is_linear else GENTLE))
        is_linear &= longest <= 1 and len(search.found) == 1
        if is_linear and tried == 3:
            return search.found  # a single step leads there from afar
    is_quick = len(search.found) == 1 and longest <= QUICK
    if is_quick and not any(switch.has_brink() for switch in search.switches(2)):
        return search.found

    for start in objective.admissible.steady(search.leaders[0]):
        search.climb(start, FIRST_DAMPING)
    for index in range(RANDOM_STARTS):
        search.climb(objective.admissible.random((seed, index, 1)), GENTLE)
    for _ in range(RESCUES):
        best = search.best
        for switch in search.switches(3):
            for start in switch.starts():
                search.climb(start, GENTLE)
        if not search.has_gained(best):
            break
    vain = 0
    for index in range(MOST_CROSSINGS if len(search.found) > 1 else 0):
        best, second = search.best, search.leaders[-1]
        other = objective.admissible.random((seed, index, 2)) if index % 2 else second
        search.climb(objective.paths.cross(search.leaders[0], other, (seed, index, 3)), GENTLE)
        search.climb(objective.paths.delay(search.leaders[0], (seed, index, 4)), GENTLE)
        vain = 0 if search.has_gained(best) else vain + 1
        if vain == VAIN_CROSSINGS:
            break
    return search.found


class _Survey:
    def __init__(self, objective: Objective, is_interrupted: Callable[[], bool]) -> None:
        self._objective, self._is_interrupted = objective, is_interrupted
        self.found: list[Maximum] = []

    @property
    def best(self) -> Value:
        return self._ranking()[0].value

    @property
    def leaders(self) -> list[Floats]:
        """The policies of the best maxima."""
        return [maximum.policy for maximum in self._ranking() if maximum.policy is not None]

    def has_gained(self, before: Value) -> bool:
        return self.best.objective > before.objective + DISTINCT * before.scale

    def switches(self, count: int) -> Iterator[Switch]:
        """From the best policy to the steady ones that are least like it."""
        objective, policy, sketch = self._objective, self.leaders[0], self._ranking()[0].sketch
        for other in itertools.islice(objective.admissible.steady(policy), count):
            yield Switch(objective, policy, sketch, other)

    def climb(self, start: Floats, damping: float) -> int:
        """Returns the number of iterations."""
        if self._is_interrupted():
            return 0
        race = Race(self._objective, self.found, GRACE)

        def watch(now: Iterate, _: Iterate) -> str | None:
            return "abandoned" if race.is_lost(now) or self._is_interrupted() else None

        try:
            outcome = feedback.maximize(
                self._objective, start, ROUGH, SHORT, watch, pace=Pace(damping), thorough=False
            )
        except (NotFiniteError, StepTooLongError):  # the model may be undefined far from `own`
            return 0
        if not race.has_merged:
            self.found.append(replace(maximum_of(self._objective, outcome), policy=start))
            for loser in self._ranking()[CONTENDERS:]:
                index = next(i for i, maximum in enumerate(self.found) if maximum is loser)
                self.found[index] = replace(loser, policy=None)
        return race.iterations

    def _ranking(self) -> list[Maximum]:
        return sorted(self.found, key=lambda maximum: -maximum.value.objective)

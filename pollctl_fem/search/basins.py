"""Survey the basins of attraction, by a multistart of short runs (Rinnooy Kan and Timmer 1987).

The first round starts from policies that are the same everywhere and always. Most of its runs soon
come to a maximum that is already known, and are abandoned there. The survey ends if all do so, and
no separatrix lies between them; if some were slow, a few random starts must come there too. If not,
more random starts follow, and then those of search/separatrix.py.

Last, the best policy is crossed with others, each in a part of the domain: where diffusion is weak,
every place has basins of its own. And a stretch of it is repeated: where the economy goes in
cycles, one more of them is another basin.
"""

import itertools
from collections.abc import Iterator

from pollctl_fem import interruption
from pollctl_fem.admissible.samples import random_policy, steady_policies
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize.method import Experience, maximize, within
from pollctl_fem.optimize.objective import Iterate, Value
from pollctl_fem.optimize.regularisation import FIRST_DAMPING, GENTLE_DAMPING, Regularisation
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.search.coarse import Offer
from pollctl_fem.search.local import method_for
from pollctl_fem.search.paths import Paths
from pollctl_fem.search.race import DISTINCT, ROUGH, Maximum, Race, height, maximum_of
from pollctl_fem.search.separatrix import Switch

SHORT, GRACE = 150, 25  # the most iterations of a run, and those that it gets however badly it does
QUICK = 8  # if all of the first round end within so many, it needs no random starts
FIRST_RANDOM_STARTS, RANDOM_STARTS = 3, 12
MOST_CROSSINGS, VAIN_CROSSINGS = 40, 10  # in all, and in a row without a gain
CONTENDERS = 2  # how many maxima keep their policy


def survey(problem: Problem, own: Floats, offer: Offer) -> list[Maximum]:
    """The maxima found, first that of the start `own`; none if that start fails."""
    search = _Survey(problem, offer)
    iterations = search.climb(own.copy(), FIRST_DAMPING)
    if not search.found:
        return []
    search.found[0].is_own = True
    if search.finds_one_basin(is_linear=iterations <= 1):
        return search.found
    search.try_random_starts(RANDOM_STARTS)
    search.try_separatrices()
    if len(search.found) > 1:
        search.try_crossings()
    return search.found


class _Survey:
    def __init__(self, problem: Problem, offer: Offer) -> None:
        self._offer = offer
        self._problem, self._admissible, self._paths = problem, problem.admissible, Paths(problem)
        self._settings = within(problem.setup.scenario.optimizer, ROUGH, SHORT)
        self.found: list[Maximum] = []
        self._has_begun_inside = self._is_near_edge = False
        self._random_starts = 0

    def finds_one_basin(self, is_linear: bool) -> bool:
        """The first round. `is_linear` says that a single step led to the maximum from afar."""
        longest = 0
        for tried, start in enumerate(self._steady_starts(), 1):
            damping = FIRST_DAMPING if is_linear else GENTLE_DAMPING
            longest = max(longest, self.climb(start, damping))
            is_linear &= longest <= 1 and len(self.found) == 1
            if is_linear and tried == 3:
                return True
        if len(self.found) > 1 or any(one.crosses_separatrix() for one in self._switches(2)):
            return False
        if longest > QUICK:
            self.try_random_starts(FIRST_RANDOM_STARTS)
        return len(self.found) == 1

    def try_random_starts(self, count: int) -> None:
        """Until there have been so many."""
        while self._random_starts < count:
            seed = (self._settings.seed, self._random_starts, 1)
            self.climb(random_policy(self._admissible, seed))
            self._random_starts += 1

    def try_separatrices(self) -> None:
        for switch in self._switches(3):
            for start in switch.starts():
                self.climb(start)

    def try_crossings(self) -> None:
        seed, vain = self._settings.seed, 0
        for index in range(MOST_CROSSINGS):
            before, other = self._best.value, self._leaders[-1]
            if index % 2:
                other = random_policy(self._admissible, (seed, index, 2))
            self.climb(self._paths.cross(self._leaders[0], other, (seed, index, 3)))
            self.climb(self._paths.delay(self._leaders[0], (seed, index, 4)))
            vain = 0 if self._has_gained(before) else vain + 1
            if vain == VAIN_CROSSINGS:
                return

    def climb(self, start: Floats, damping: float = GENTLE_DAMPING) -> int:
        """Returns the number of iterations."""
        comm, race = self._problem.space.comm, Race(self._paths, self.found, GRACE)
        if interruption.requested(comm):
            return 0

        def watch(now: Iterate, _: Iterate) -> Status | None:
            self._offer(self._leaders[0] if self.found else now.policy)
            if race.is_lost(now) or interruption.requested(comm):
                return Status.ABANDONED
            return None

        objective = self._problem.objective
        regularisation = Regularisation(damping, is_bold=damping == FIRST_DAMPING)
        if self._is_near_edge:
            regularisation.meet_edge()
        method = method_for(self._problem).tuned(Experience(regularisation), is_thorough=False)
        try:
            run = method(objective, start, self._settings)
            if run.start_notes and self._has_begun_inside:  # it would repeat an earlier run
                return 0
            self._has_begun_inside |= bool(run.start_notes)
            outcome = maximize(run, watch)
            self._is_near_edge |= regularisation.is_near_edge
        except (NotFiniteError, StepTooLongError):  # the model may be undefined far from `own`
            return 0
        if not race.has_merged:
            self.found.append(maximum_of(self._paths, outcome))
            self.found[-1].policy = start
            for loser in self._ranking()[CONTENDERS:]:
                loser.policy = None
        return race.iterations

    @property
    def _best(self) -> Maximum:
        return self._ranking()[0]

    @property
    def _leaders(self) -> list[Floats]:
        """The policies of the best maxima."""
        return [maximum.policy for maximum in self._ranking() if maximum.policy is not None]

    def _ranking(self) -> list[Maximum]:
        return sorted(self.found, key=height, reverse=True)

    def _has_gained(self, before: Value) -> bool:
        return height(self._best) > before.objective + DISTINCT * before.scale

    def _steady_starts(self) -> Iterator[Floats]:
        return steady_policies(self._admissible, unlike=self._leaders[0])

    def _switches(self, count: int) -> Iterator[Switch]:
        """From the best policy to the steady ones that are least like it."""
        policy, sketch = self._leaders[0], self._best.sketch
        for other in itertools.islice(self._steady_starts(), count):
            yield Switch(self._paths, policy, sketch, other)

"""The maxima that a search has found, and when a further run can no longer beat them."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.objective import Iterate, Outcome, Value
from pollctl_fem.optimize.status import Status
from pollctl_fem.search.paths import Paths

ROUGH = 2e-5  # the tolerance of a short run
NEAR = 0.03  # the relative distance of the states within which two runs share a basin
DISTINCT = 1e-4  # the least relative difference between the objectives of two maxima


@dataclass(kw_only=True, eq=False)
class Maximum:
    """Where a run ended."""

    value: Value
    is_stationary: bool
    sketch: Floats  # its states at a few times
    totals: Floats  # their integrals
    policy: Floats | None = None
    is_own: bool = False  # whether the run began at the given start


def maximum_of(paths: Paths, outcome: Outcome) -> Maximum:
    """Of the run that has just ended."""
    sketch = paths.sketch(outcome.best.trajectory)
    return Maximum(
        value=outcome.best.value,
        is_stationary=outcome.status is Status.CONVERGED or outcome.best.meets(ROUGH),
        sketch=sketch,
        totals=paths.totals(sketch),
    )


def height(maximum: Maximum) -> float:
    return maximum.value.objective


class Race:
    """Follows one run. It is lost once it comes to a known maximum that is no worse, or if, after
    its `grace` of iterations, it gains too slowly to catch up with the best."""

    def __init__(self, paths: Paths, known: list[Maximum], grace: int) -> None:
        self._paths, self._known, self._grace = paths, known, grace
        self._objectives: list[float] = []
        self.has_merged = False

    @property
    def iterations(self) -> int:
        return len(self._objectives) - 1

    def is_lost(self, now: Iterate) -> bool:
        self._objectives.append(now.objective)
        if not self._known:
            return False
        least = now.objective - DISTINCT * now.value.scale
        higher = [other.sketch for other in self._known if height(other) >= least]
        if higher and not self.has_merged:
            sketch = self._paths.sketch(now.trajectory)
            self.has_merged = self._paths.distance(sketch, np.array(higher)) < NEAR
        if self.has_merged or self.iterations < self._grace:
            return self.has_merged
        recent_gain = now.objective - self._objectives[-self._grace // 2]
        return now.objective + 10 * recent_gain < max(map(height, self._known))

"""Policies that take the states close to a separatrix, the border between two fates.

An economy that is rescued at the last moment lingers at its threshold (Skiba 1978). That can be the
best it can do, but the basin is narrow, and a run from a plain start passes it by. So follow the
best policy so far, switch to another for good, and bisect on the time of the switch.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pollctl_fem.arrays import Floats
from pollctl_fem.search.paths import Paths

FARTHEST = 2.0  # the most that `Paths.distance` can be
DEPARTURES = (0.5, 0.8)  # the distances from the best path at which to start
LEAP = 0.4  # a change of the distance which, within a sixteenth of the horizon, shows a separatrix


@dataclass(frozen=True)
class Switch:
    """From the policy `best`, whose states have the `sketch`, to the policy `other`."""

    paths: Paths
    best: Floats
    sketch: Floats
    other: Floats

    def crosses_separatrix(self) -> bool:
        brackets = self._bisect(DEPARTURES[0], times=4)
        return all(far - near > LEAP for _, near, far in brackets)

    def starts(self) -> Iterator[Floats]:
        """The policies that depart from the best path by just so much."""
        for departure in DEPARTURES:
            for share, near, far in self._bisect(departure, times=10):
                if far - near < LEAP / 2:
                    yield self.paths.splice(self.best, self.other, share)
                    break

    def _bisect(self, departure: float, times: int) -> Iterator[tuple[float, float, float]]:
        """A share of the horizon at which to switch, and the distances that bracket `departure`."""
        early, late, near, far = 0.0, 1.0, 0.0, FARTHEST
        for _ in range(times):
            middle = (early + late) / 2
            distance = self._distance(middle)
            if distance > departure:
                early, far = middle, distance
            else:
                late, near = middle, distance
            yield middle, near, far

    def _distance(self, share: float) -> float:
        paths = self.paths
        trajectory = paths.problem.objective.attempt(paths.splice(self.best, self.other, share))
        if not trajectory.is_finite:
            return FARTHEST
        return paths.distance(paths.sketch(trajectory), self.sketch[None])

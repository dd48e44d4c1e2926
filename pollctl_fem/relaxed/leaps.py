"""Notice a round that overshoots into another basin, from a broken limit to a slack one."""

import numpy as np

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.search.paths import Paths

LEAP = 0.7  # the distance of the states' paths that a round covers, if it changes their fate


class LeapWatch:
    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._last: tuple[Floats, Floats, Flags] | None = None
        self.origin: Floats | None = None  # the policy before the first round that leapt

    def begin_run(self) -> None:
        self._last = None

    def see(self, policy: Floats, sketch: Floats, overruns: list[float]) -> None:
        """After a round, or before the first. `overruns` are those of the relaxations."""
        if self.origin is not None:
            return
        are_broken = np.array(overruns) > 0
        if self._last:
            earlier, earlier_sketch, were_broken = self._last
            is_far = self._paths.distance(sketch, earlier_sketch[None]) > LEAP
            if is_far and (were_broken & ~are_broken).any():
                self.origin = earlier
        self._last = (policy.copy(), sketch, are_broken) if are_broken.any() else None

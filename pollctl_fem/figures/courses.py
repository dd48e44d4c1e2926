"""What a field does over a run: whether it moves at all, and when it has a pattern in space."""

import functools
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.figures import scales, style
from pollctl_fem.figures.record import Record, layout_of
from pollctl_fem.figures.scales import Scale
from pollctl_fem.figures.switching import switching_times

_PATTERN = 0.04  # the least spread in space that is worth a map, as a share of the field's size


@dataclass(frozen=True)
class Course:
    run: Record
    label: str
    values: Floats  # (times, nodes); a control has one time fewer
    colours: str
    scale: Scale | None = None  # for all times; without one, each time may get its own
    control: str | None = None  # its name, if it is one

    @functools.cached_property
    def ground(self) -> Flags:
        """The nodes that count: for a control that acts in the region alone, those."""
        region = self.run.region
        is_confined = self.control and region.any() and not self.values[:, ~region].any()
        return region if is_confined else np.ones_like(region)

    @functools.cached_property
    def band(self) -> Floats:
        """The least, the mean and the greatest value at each time."""
        values, weights = self.values[:, self.ground], self.run.weights[self.ground]
        return np.array([values.min(axis=1), values @ weights / weights.sum(), values.max(axis=1)])

    @functools.cached_property
    def size(self) -> float:
        return float(np.abs(self.values).max())

    @property
    def is_constant(self) -> bool:
        return scales.is_flat(self.band)

    @functools.cached_property
    def patterned(self) -> Integers:
        """The saved times at which a map would show something."""
        sizes = self.size if self.scale else np.abs(self.values).max(axis=1).clip(self.size / 100)
        return np.flatnonzero(np.ptp(self.values, axis=1) > _PATTERN * sizes)

    def moments(self, count: int) -> list[int]:
        """Up to so many of those times, evenly spread, and each with a map of its own."""
        times, chosen = self.run.times[self.patterned], list[int]()
        # A pattern that fades is hardly there at its end.
        lasts = self.control is None and len(self.values) - 1 in self.patterned
        shares = np.linspace(0, 1, count) if lasts else 0.65 * np.linspace(0, 1, count) ** 1.3
        for share in shares if len(times) else ():
            wanted = float(f"{np.quantile(times, share):.2g}")
            index = int(self.patterned[np.abs(times - wanted).argmin()])
            differences = [
                np.abs(self.values[index] - self.values[other]).max() for other in chosen
            ]
            if min(differences, default=np.inf) > 0.01 * np.abs(self.values[index]).max():
                chosen.append(index)
        return chosen

    @functools.cached_property
    def event(self) -> tuple[float, float, float] | None:
        """The earliest, the median and the latest time of a control's switch, if it has one."""
        if self.control is None or self.is_constant:
            return None
        times = switching_times(self.run, self.control)
        if np.isnan(times).all():
            return None
        early, median, late = np.nanquantile(times, [0.02, 0.5, 0.98], method="nearest").tolist()
        return (early, median, late) if 0 < median < self.run.times[-1] else None

    @property
    def remark(self) -> str:
        """Such as "ends at t = 3.95"."""
        if self.is_constant:
            where = "" if self.ground.all() else " in the region"
            level = f"{self.band[1].mean():.3g}{where or ' throughout'}"
            return "never used" if self.control and not self.size else level
        if self.event is None or self.control is None:
            return ""
        early, _, late = (f"{time:.3g}" for time in self.event)
        when = early if early == late else f"{early} to {late}"
        return f"{layout_of(self.run).events[self.control]} at t = {when}"


def course(run: Record, name: str) -> Course:
    layout, values = layout_of(run), scales.denoised(run, name)
    if name in layout.controls:
        scale = scales.of_field([run], name)
        return Course(run, layout.label(name), values, style.colours(layout, name), scale, name)
    if name in layout.states:
        return Course(run, layout.label(name), values, style.colours(layout, name))
    return Course(run, name, values, *scales.signed(values))

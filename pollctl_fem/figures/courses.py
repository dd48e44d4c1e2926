"""What a field does over a run: whether it moves at all, and when it has a pattern in space."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.figures import scales, style
from pollctl_fem.figures.record import Record, is_thinned, layout_of, moment
from pollctl_fem.figures.scales import Scale
from pollctl_fem.figures.switching import switching_times

_PATTERN = 0.04  # the least spread in space that is worth a map, as a share of the field's size


@dataclass(frozen=True)
class Course:
    run: Record
    label: str
    values: Floats  # (times or steps, nodes)
    colours: str
    scale: Scale | None = None  # for all times; without one, each time may get its own
    control: str | None = None  # its name, if it is one
    may_be_confined: bool = True  # see `ground`
    limits: Scale | None = None  # the user's, which come before `scale`

    @property
    def is_of_steps(self) -> bool:
        """Whether it has a value in each step, as a control and a spillover have."""
        return len(self.values) < len(self.run.times)

    def at(self, index: int | Integers) -> Floats:
        """At some saved times. A control's last value holds to the horizon."""
        return self.values[np.minimum(index, len(self.values) - 1)]

    @functools.cached_property
    def ground(self) -> Flags:
        """The nodes that count: for a control that acts in the region alone, those."""
        region = self.run._regions.get(self.control or "", self.run.region)
        is_confined = self.control and self.size and not self.values[:, ~region].any()
        return region if is_confined and self.may_be_confined else np.ones_like(region)

    @functools.cached_property
    def band(self) -> Floats:
        """The least, the mean and the greatest value at each time."""
        values, weights = self.values[:, self.ground], self.run.weights[self.ground]
        return np.array([values.min(axis=1), values @ weights / weights.sum(), values.max(axis=1)])

    @functools.cached_property
    def size(self) -> float:
        return float(np.abs(self.values).max())

    @functools.cached_property
    def digits(self) -> int:
        """Three, or more for a control whose bounds lie close together and far from 0."""
        if self.control is None:
            return 3
        low, high = layout_of(self.run).bounds[self.control]
        return 3 + round(math.log10(max(self.size / (high - low), 1))) if high > low else 3

    def is_level(self, values: Floats) -> bool:
        """Whether some values agree to those digits. A control has the optimiser's noise too."""
        size = float(np.abs(values).max())
        if not size:
            return True
        leading = size if self.control else 10 ** math.floor(math.log10(size))
        return bool(np.ptp(values) <= 5 * leading / 10**self.digits)

    @property
    def is_constant(self) -> bool:
        return self.is_level(self.band)

    @property
    def is_still_rising(self) -> bool:
        """Whether a control that is read by its peak has none within the saved time."""
        if self.control is None or layout_of(self.run).events[self.control] != "peaks":
            return False
        mean = self.band[1]
        return bool(mean[-1] - mean[:-1].max(initial=-np.inf) > 1e-4 * np.ptp(mean))

    @functools.cached_property
    def patterned(self) -> Integers:
        """The saved times at which a map would show something."""
        sizes = np.abs(self.values).max(axis=1).clip(self.size if self.scale else self.size / 100)
        return np.flatnonzero(np.ptp(self.values, axis=1) > _PATTERN * sizes)

    def moments(self, count: int) -> list[int]:
        """Up to so many of those times, evenly spread, and each with a map of its own."""
        if not len(self.patterned):
            return []
        shares = np.linspace(0, 1, count)
        if self.control or len(self.values) - 1 not in self.patterned:
            shares = 0.65 * shares**1.3  # a pattern that fades is hardly there at its end
        times, chosen = self.run.times[self.patterned], list[int]()
        for share in (*shares, 1)[: count + bool(self.control)]:  # its end, if maps were alike
            first = self.run.times[0]
            rounded = first + float(f"{np.quantile(times, share) - first:.2g}")
            index = int(self.patterned[np.abs(times - rounded).argmin()])
            differences = np.abs(self.values[chosen] - self.values[index]).max(axis=1)
            if (differences > 0.01 * np.abs(self.values[index]).max()).all():
                chosen.append(index)
        return chosen[:count]

    @functools.cached_property
    def event(self) -> tuple[float, float, float] | None:
        """The earliest, the median and the latest time of a control's switch, if it has one."""
        if self.control is None or self.is_constant:
            return None
        times = switching_times(self.run, self.control)
        if np.isnan(times).all():
            return None
        early, median, late = np.nanquantile(times, [0.02, 0.5, 0.98], method="nearest").tolist()
        if not self.run.times[0] < median < self.run.times[-1]:
            return None
        is_peak = layout_of(self.run).events[self.control] == "peaks"
        if self.is_still_rising or (is_peak and late - early > np.ptp(self.run.times) / 2):
            return None  # no moment stands out
        return early, median, late

    @property
    def remark(self) -> str:
        """Such as "ends at t = 3.95"."""
        if self.is_constant and is_thinned(self.run):
            return f"{self.band[1].mean():.{self.digits}g} when saved"
        if self.is_constant and self.control and not self.size:
            return "never used"
        if self.is_constant:
            where = "throughout" if self.ground.all() else "in the region"
            return f"{self.band[1].mean():.{self.digits}g} {where}"
        if self.event is None or self.control is None:
            return ""
        early, late = (moment(self.run, self.event[end], 3) for end in (0, 2))
        when = early if early == late else f"{early}–{late}"
        word = "by" if is_thinned(self.run) else "at"
        verb = layout_of(self.run).events[self.control]
        rest = self.band[1, self.run.times[: len(self.values)] >= self.event[2]]
        if verb == "ends" and np.abs(rest).max(initial=0) > scales.NOISE * self.size:
            verb = "nearly ends"
        return f"{verb} {word} t = {when}"


def course(run: Record, name: str) -> Course:
    layout, values = layout_of(run), scales.denoised(run, name)
    title = style.titled(layout, name)
    if name in layout.controls:
        scale = scales.of_field([run], name)
        return Course(run, title, values, style.colours(layout, name), scale, name)
    if name in (*layout.states, *layout.spillovers):
        return Course(run, title, values, style.colours(layout, name))
    values = np.nan_to_num(values)  # a social cost that has no value in money
    return Course(run, title, values, *scales.signed(values))

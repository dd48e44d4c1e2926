"""Groups of nodes and periods of steps, and the means of a field over them."""

import numpy as np

from pollctl_fem.admissible.ranges import Range
from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem.reader import Zones
from pollctl_fem.fem.space import Space


class Grouping:
    """Periods of so many steps, and groups of nodes: the zones, all together, or each alone.

    Every rank has the values of all the zones, but of single nodes only its own.
    """

    def __init__(self, space: Space, zones: Zones | None, uniform: str | None, steps: int) -> None:
        self._space, self.uniform, self.steps = space, uniform, steps
        self.labels, self.areas = np.arange(len(space.weights)), space.weights
        if uniform:
            self.labels, count = np.zeros_like(self.labels), 1
            if uniform == "zones" and zones:
                self.labels, count = zones.labels, len(zones.names)
            self.areas = space.sum(binned(space.weights[None], self.labels, count))[0]

    def durations(self, steps: int) -> Floats:
        """The steps in each period. The horizon may cut the last one short."""
        return np.minimum(steps - np.arange(0.0, steps, self.steps), self.steps)

    def mean(self, field: Floats) -> Floats:
        """From (steps, own nodes) to (periods, groups)."""
        if self.steps > 1 and len(field) > 1:
            starts = range(0, len(field), self.steps)
            periods = [field[first : first + self.steps] for first in starts]
            field = np.array([np.full(len(rows), 1 / len(rows)) @ rows for rows in periods])
        return self.integrals(field) / self.areas if self.uniform else field

    def mean_within(self, control: Floats, inside: Floats) -> Floats:
        """Over the part of each group that lies in the control's region, outside which it is 0."""
        share = self.mean(inside[None])
        return self.mean(control) / np.where(share > 0, share, 1)

    def integrals(self, rows: Floats) -> Floats:
        """Of each row over each zone, or over the domain."""
        return self._space.sum(binned(rows * self._space.weights, self.labels, len(self.areas)))

    def least(self, field: Floats) -> Floats:
        """As `mean`, but the smallest value."""
        field = np.minimum.reduceat(field, np.arange(0, len(field), self.steps))
        if not self.uniform:
            return field
        found = np.full((len(self.areas), len(field)), np.inf)
        np.minimum.at(found, self.labels, field.T)
        return np.ascontiguousarray(np.min(self._space.comm.allgather(found.T), axis=0))

    def narrowest(self, own: Range, inside: Floats) -> Range:
        """The bounds that hold at all of each group's nodes in a region, throughout each period."""

        def least(side: Floats) -> Floats:
            found = self.least(np.where(inside > 0, np.atleast_2d(side), np.inf))
            return found if side.ndim == 2 else found[0]

        return Range(-least(-own.lower), least(own.upper))

    def spread(self, values: Floats, inside: Floats, out: Floats) -> None:
        """From (periods, groups) to (steps, own nodes), with 0 where `inside` is."""
        at_nodes = np.where(inside > 0, values[:, self.labels], 0)
        if self.steps == 1:
            out[:] = at_nodes
        else:
            for period, row in enumerate(at_nodes):
                out[period * self.steps : (period + 1) * self.steps] = row


def binned(rows: Floats, labels: Integers, count: int) -> Floats:
    """The sum of each row's entries under each label."""
    if count == 1:
        return rows.sum(axis=1, keepdims=True)
    places = labels + count * np.arange(len(rows))[:, None]
    sums = np.bincount(places.ravel(), rows.ravel(), count * len(rows))
    return sums.astype(float, copy=False).reshape(len(rows), count)

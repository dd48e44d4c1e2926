"""The unknowns of a policy, for optimize/quasi_newton.py. All is collective."""

from typing import Any

import numpy as np

from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.admissible.ranges import Range
from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.unknowns import Unknowns

MOST_PAIRS, FEWEST_PAIRS = 30, 4
_FEW, _PAIRS_OF_FEW = 1000, 100  # unknowns, which can afford a nearly whole matrix
_SMALL = 4e6  # numbers, which any rank can spare


class EachEntry:
    """A control that has a value at each node and step. A rule offers the same for its groups."""

    is_shared = False  # whether every rank has all of its unknowns
    steps = 1  # for which an unknown holds

    def __init__(self, admissible: AdmissibleSet, row: int) -> None:
        self._inside, durations = (
            admissible.inside[row],
            np.full(len(admissible.times) - 1, admissible.dt),
        )
        self.weights = np.outer(durations, self._inside * admissible.space.weights)

    def mean(self, values: Floats) -> Floats:
        """From (steps, own nodes) to the shape of `weights`."""
        return values

    def spread(self, values: Floats, out: Floats) -> None:
        np.multiply(values, self._inside, out=out)

    def narrowest(self, own: Range) -> Range:
        """The bounds of the unknowns, in a shape that broadcasts to that of `weights`."""
        return own


class PolicyUnknowns(Unknowns):
    """`parts` has an `EachEntry`, or the like, for the row of each control that can move.

    The metric falls with the discount and with the square of a control's span, as a second
    derivative does. So no unit matters.
    """

    def __init__(self, admissible: AdmissibleSet, parts: dict[int, Any]) -> None:
        self._admissible, self._parts, space = admissible, parts, admissible.space
        ends = np.cumsum([0, *(part.weights.size for part in parts.values())])
        self._slices = dict(zip(parts, map(slice, ends[:-1], ends[1:]), strict=True))
        self._weights, self.spans, self.metric = np.zeros((3, ends[-1]))
        depths = admissible.declaration.discount.value * (admissible.times - admissible.times[0])
        discount, own_count = np.exp(-np.minimum(depths, 250)), 0.0
        for block in admissible.blocks:
            span = admissible.spans[list(block.rows)].max() or 1.0  # alike, for the projection
            for row in parts.keys() & block.rows:
                part, own = parts[row], self._slices[row]
                copies = space.comm.size if part.is_shared else 1
                self._weights[own], self.spans[own] = part.weights.ravel() / copies, span
                own_count += part.weights.size / copies
                starts = np.arange(len(part.weights)) * part.steps
                self.metric[own] = np.repeat(discount[starts], part.weights.shape[1]) / span**2
        count = round(space.comm.allreduce(own_count))
        affordable = max(_SMALL, (len(admissible.times) - 1) * space.nodes) / (4 * max(count, 1))
        self.pairs = int(np.clip(affordable, FEWEST_PAIRS, MOST_PAIRS))
        if count <= _FEW:
            self.pairs = _PAIRS_OF_FEW
        self._ranges = {
            row: parts[row].narrowest(own) for row, own in admissible.ranges.items() if row in parts
        }
        self._is_joint = any(len(block.rows) > 1 for block in admissible.blocks)
        self._is_idle = self._weights == 0  # outside the control's region
        self._spare = admissible.project(admissible.zeros()) if self._is_joint else None

    def of(self, policy: Floats) -> Floats:
        vector = np.zeros_like(self._weights)
        for row, part in self._parts.items():
            vector[self._slices[row]] = part.mean(policy[:, row]).ravel()
        return vector

    def write(self, vector: Floats, policy: Floats) -> None:
        """Round-off must not take a control past a bound, where the model may be undefined."""
        self._write(self._clipped(vector), policy)

    def projected(self, vector: Floats) -> Floats:
        if self._spare is None:
            return self._clipped(vector)
        self._write(vector, self._spare)
        for block, step in zip(self._admissible.blocks, self._admissible.steps, strict=True):
            if block.at_most:
                step.project(self._spare)
        return self._clipped(self.of(self._spare))

    def products(self, these: Floats, those: Floats) -> Floats:
        return self._admissible.space.sum(these @ (self._weights * those).T)

    def gram(self, rows: Floats, factors: Floats) -> Floats:
        counts = np.flatnonzero(factors * self._weights)
        scaled = rows.take(counts, axis=1) * np.sqrt((factors * self._weights)[counts])
        return self._admissible.space.sum(scaled @ scaled.T)

    def _clipped(self, vector: Floats) -> Floats:
        found, lower, upper = np.empty_like(vector), self._admissible.lower, self._admissible.upper
        for row, own in self._slices.items():
            np.clip(vector[own], lower[row, 0], upper[row, 0], out=found[own])
            if row in self._ranges:
                values = found[own].reshape(self._parts[row].weights.shape)
                values[:] = self._ranges[row].clipped(values)
        found[self._is_idle] = 0
        return found

    def _write(self, vector: Floats, policy: Floats) -> None:
        for row, part in self._parts.items():
            part.spread(vector[self._slices[row]].reshape(part.weights.shape), policy[:, row])

"""The controls of a block that share a rule. Each of their groups has the problem of one node."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pollctl_fem.admissible.ranges import Range
from pollctl_fem.admissible.steps import (
    CAP,
    DURATION,
    LENGTH,
    PRICE,
    SCALE,
    SUMS,
    Box,
    Rows,
    step_loops,
)
from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.model.symbols import Symbol
from pollctl_fem.native.loops import WEIGHTS, Function, Loop, rows
from pollctl_fem.native.march import march
from pollctl_fem.parallel import root_first
from pollctl_fem.zones.grouping import Grouping, binned


@dataclass
class Settlement:
    """A step s, with the gradient g and the curvature w."""

    slope: float = 0.0  # Σ m g s, over the steps and the nodes
    curvature: float = 0.0  # Σ m w s²
    values: dict[int, Floats] = field(default_factory=dict)  # (periods, groups) of each held row


class Kind:
    """`pose` a problem, ask for any prices, and then `solve` it.

    Caps and prices have a row for each period of the `cells`, and a column for each group.
    """

    def __init__(
        self, space: Space, controls: Sequence[int], grouping: Grouping, cells: Grouping, box: Box
    ) -> None:
        self._space, self._grouping, self._cells, self._box = space, grouping, cells, box
        self.rows = list(controls)
        self._varies = box.varies(controls)
        self._loops = root_first(space.comm, lambda: step_loops(len(controls), self._varies))
        self._slots = dict(zip(controls, self._loops.slots, strict=True))
        self._is_free = grouping.steps == 1 and not grouping.uniform
        self._is_spread = bool(cells.uniform) and not grouping.uniform  # a cell, over the ranks
        self._ratio = cells.steps // grouping.steps
        self._cell_of = np.zeros(len(grouping.areas), dtype=np.int64)  # of each group
        if grouping.uniform == cells.uniform:
            self._cell_of = np.arange(len(grouping.areas))
        elif not grouping.uniform:
            self._cell_of = cells.labels

    def pose(self, policy: Floats, gradient: Rows, curvature: Rows) -> None:
        """Average the problem over each group. A gradient or a curvature that is missing is 0."""
        grouping, box, zeros = self._grouping, self._box, np.zeros_like(self._grouping.areas)
        self._durations = grouping.durations(len(policy))
        periods = math.ceil(len(policy) / self._cells.steps)
        self._caps, self._prices = np.zeros((2, periods, len(zeros)))
        arrays = {WEIGHTS: grouping.areas, DURATION: self._durations[:, None]}
        arrays |= {SCALE: zeros, LENGTH: np.array([1e50])}  # which leaves the curvature alone
        for row, slot in self._slots.items():
            inside = box.inside[row]
            share = self._mean(inside, 1)  # of each group that lies in the control's region
            own = Range(*box.sides(row, len(policy)))
            if self._varies:
                own = grouping.narrowest(own, inside)
            arrays |= {slot.lower: own.lower, slot.upper: own.upper, slot.inside: share}
            for symbol, given in ((slot.gradient, gradient), (slot.curvature, curvature)):
                arrays[symbol] = self._mean(given[row], inside) if row in given else zeros
            arrays[slot.value] = self._mean(policy[:, row], inside)
            if grouping.uniform:
                arrays[slot.value] /= np.where(share > 0, share, 1)
        self._arrays = arrays
        self._pricing: dict[range, list[Loop]] = {}

    def present(self) -> Floats:
        """The sum of the controls in one of each cell's groups."""
        found = np.zeros((len(self._caps), len(self._cells.areas)))
        values = [self._arrays[slot.value][:: self._ratio] for slot in self._slots.values()]
        found[:, self._cell_of] = sum(values)
        return np.max(self._space.comm.allgather(found), axis=0) if self._is_spread else found

    def meets(self, other: "Kind") -> Floats:
        """1 for each group that has a node at which both kinds act."""
        inside = self._box.inside
        both = inside[self.rows].max(axis=0) * inside[other.rows].max(axis=0)
        return (self._mean(both, 1) > 0).astype(float)

    def caps(self, of_cells: Floats, meets: Floats, whole: float) -> Floats:
        caps = np.take(of_cells, self._cell_of, axis=1)
        return caps if meets.all() else np.where(meets > 0, caps, whole)

    def price(self, caps: Floats, meets: Floats) -> Floats:
        """What the groups of each cell would gain from a higher cap."""
        self._pricing = self._pricing or self._bound(self._loops.price, self._arrays)
        self._caps[:], self._prices[:] = caps, 0
        for periods, loops in self._pricing.items():
            march(loops, periods)
        self._prices *= meets * self._grouping.areas
        found = binned(self._prices, self._cell_of, len(self._cells.areas))
        return self._space.sum(found) if self._is_spread else found

    def solve(self, caps: Floats, out: Floats | None, settlement: Settlement) -> None:
        """Add the answer to the settlement, or for free controls write it to any `out`."""
        shape = len(self._durations), len(self._grouping.areas)
        sums = np.zeros((shape[0], len(SUMS), 1))
        arrays = self._arrays | rows(SUMS, sums)
        for row, slot in self._slots.items():
            if not self._is_free:
                arrays[slot.new] = settlement.values[row] = np.empty(shape)
            else:
                arrays[slot.new] = np.empty(shape[1]) if out is None else out[:, row]
        self._caps[:] = caps
        for periods, loops in self._bound(self._loops.step, arrays).items():
            march(loops, periods)
        totals = self._durations @ sums[..., 0]
        slope, _, curvature = totals if self._grouping.uniform else self._space.sum(totals)
        settlement.slope += float(slope)
        settlement.curvature += float(curvature)
        del self._arrays, self._pricing, self._caps, self._prices  # they hold on to whole fields

    def _bound(self, function: Function, arrays: dict[Symbol, Floats]) -> dict[range, list[Loop]]:
        """Loops that cover this kind's periods between them, each with the caps of its cell.

        One takes the same place in every cell, or all of one cell, whichever needs fewer loops.
        """
        ratio, count = self._ratio, len(self._caps)
        parts: list[tuple[slice, slice | int]]
        if ratio <= count:
            parts = [(slice(place, None, ratio), slice(None)) for place in range(ratio)]
        else:
            parts = [(slice(cell * ratio, (cell + 1) * ratio), cell) for cell in range(count)]
        steady = function.bind({key: array for key, array in arrays.items() if array.ndim == 1})
        found: dict[range, list[Loop]] = {}
        for own, cells in parts:
            part = {key: array[own] for key, array in arrays.items() if array.ndim == 2}
            part |= {CAP: self._caps[cells], PRICE: self._prices[cells]}
            periods = range(len(self._durations[own]))
            found.setdefault(periods, []).append(steady.bind(part))
        return found

    def _mean(self, values: Floats, inside: Floats | int) -> Floats:
        """Over each group, with 0 outside. A field with no axis of steps gives none of periods."""
        grouping, by_step = self._grouping, np.atleast_2d(values)
        if grouping.uniform and not np.all(inside):
            by_step = np.where(inside, by_step, 0)
        means = grouping.mean(by_step)
        return means if values.ndim == 2 else means[0]

"""The best admissible step for a block of controls, some of which obey a rule.

It maximises ∫∫ g s − w s²/2 over the steps s that keep to the bounds and to the rules. With g = 0
that is a projection, and with w = 0 its value is the gap of the restricted problem.

Controls with the same rule are of one kind. They take one value in each group of nodes and steps,
so with g and w averaged, a group has the small problem of one node. Fixed controls only lower the
joint bound. If two kinds share a joint bound b, take the cells that the groups of both fit into.
The bound holds throughout a cell exactly if, for some split a,

    the first kind's sum ≤ a        the second kind's sum ≤ b − a

The best split is that at which both kinds would pay the same for more room.
"""

import ctypes
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.native.loops import WEIGHTS, Loop
from pollctl_fem.rules.roots import where_it_falls_to_zero
from pollctl_fem.scenario.declaration import FREE, Rule
from pollctl_fem.zones.grouping import Grouping, Zones, binned

Rows = Mapping[int, Floats]  # by the row of a control: (steps, own nodes), or one step's for all

_OF_KIND = ("size", "ratio", WEIGHTS, "duration", "cap", "price", "sums")  # as in admissible.c
OF_CONTROL = ("lower", "upper", "inside", "u", "g", "h", "out")  # the arguments in admissible.c
_BY_COARSENESS = (None, "zones", "everywhere")


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """Those of `AdmissibleSet`, which may change in place. `cap` has the joint bound."""

    lower: Floats
    upper: Floats
    inside: Floats
    cap: Floats


@dataclass
class Settlement:
    slope: float = 0.0  # Σ m g s, over the steps and the nodes
    bend: float = 0.0  # Σ m w s²
    values: dict[int, Floats] = field(default_factory=dict)  # (periods, groups) of each ruled row


class RuledBlock:
    """Collective. A policy may lack its first steps, if it begins with a period."""

    def __init__(
        self,
        space: Space,
        zones: Zones | None,
        rules: Mapping[int, Rule],
        bounds: Bounds,
        code: ctypes.CDLL,
    ) -> None:
        self._bounds = bounds
        self.fixed = [row for row, rule in rules.items() if rule.fixed]
        self.moving = [row for row in rules if row not in self.fixed]
        kinds: dict[Rule, list[int]] = {}
        for row in self.moving:
            kinds.setdefault(rules[row], []).append(row)
        coarsest = max((rule.uniform for rule in kinds), key=_BY_COARSENESS.index, default=None)
        longest = max((rule.steps for rule in kinds), default=1)
        self._cells = Grouping(space, zones, coarsest, longest)
        self._kinds: list[_Kind] = []
        self._groupings: dict[int, Grouping] = {}
        for rule in sorted(kinds, key=lambda rule: rule == FREE):
            grouping = Grouping(space, zones, rule.uniform, rule.steps)
            self._kinds.append(_Kind(space, kinds[rule], grouping, self._cells, bounds, code))
            self._groupings |= dict.fromkeys(kinds[rule], grouping)

    def solve(
        self, policy: Floats, gradient: Rows, curvature: Rows, out: Floats | None = None
    ) -> Settlement:
        """Writes the new controls to `out`, which may be the policy or hold the gradient."""
        found = Settlement()
        if not self._kinds:
            return found
        for kind in self._kinds:
            kind.pose(policy, gradient, curvature)
        caps = self._split() if len(self._kinds) == 2 else [self._room(policy)]
        for kind, cap in zip(self._kinds, caps, strict=True):
            kind.solve(cap, out, found)
        if out is not None:
            self.write(found, out)
        return found

    def write(self, settlement: Settlement, policy: Floats) -> None:
        """Its ruled controls."""
        for row, values in settlement.values.items():
            self._groupings[row].spread(values, self._bounds.inside[row], policy[:, row])

    def _room(self, policy: Floats) -> Floats:
        """What the fixed controls leave of the joint bound."""
        if not self.fixed:
            return np.full(self._kinds[0].shape, self._bounds.cap[0])
        return self._cells.least(self._bounds.cap - policy[:, self.fixed].sum(axis=1))

    def _split(self) -> list[Floats]:
        first, second = self._kinds
        lower, upper, cap = self._bounds.lower, self._bounds.upper, float(self._bounds.cap[0])
        high = min(cap - lower[second.rows].sum(), upper[first.rows].sum())
        low = min(max(cap - upper[second.rows].sum(), lower[first.rows].sum()), high)
        ours, theirs = first.meets(second), second.meets(first)

        def caps(split: Floats) -> list[Floats]:
            return [first.caps(split, ours, cap), second.caps(cap - split, theirs, cap)]

        def excess_price(split: Floats) -> Floats:
            own, other = caps(split)
            return first.price(own, ours) - second.price(other, theirs)

        return caps(where_it_falls_to_zero(excess_price, low, high, first.present()))


class _Kind:
    """Caps and prices have a row for each period of the cells, and a column for each group."""

    def __init__(
        self,
        space: Space,
        rows: Sequence[int],
        grouping: Grouping,
        cells: Grouping,
        bounds: Bounds,
        code: ctypes.CDLL,
    ) -> None:
        self._space, self._grouping, self._cells = space, grouping, cells
        self.rows, self._inside = list(rows), bounds.inside
        self._is_free = grouping.steps == 1 and not grouping.uniform
        self._cell_of = np.zeros(len(grouping.areas), dtype=np.int64)  # of each group
        if grouping.uniform == cells.uniform:
            self._cell_of = np.arange(len(grouping.areas))
        elif not grouping.uniform:
            self._cell_of = cells.labels
        self._sums, self._scratch = np.zeros(2), np.zeros(len(grouping.areas))
        self._ratio = cells.steps // grouping.steps
        fixed = {WEIGHTS: grouping.areas, "sums": self._sums}
        fixed |= {"size": np.array([len(rows)], float), "ratio": np.array([self._ratio], float)}
        arguments = list(_OF_KIND)
        for row in rows:
            arguments += [f"{name} {row}" for name in OF_CONTROL]
            fixed |= {f"lower {row}": bounds.lower[row], f"upper {row}": bounds.upper[row]}
        self._new_loop = functools.partial(Loop, code, "settle", arguments, fixed)

    def pose(self, policy: Floats, gradient: Rows, curvature: Rows) -> None:
        """Average the problem over each group. A gradient or a curvature that is missing is 0."""
        grouping, nothing = self._grouping, np.zeros_like(self._scratch)
        durations = grouping.durations(len(policy))
        self._periods = len(durations)
        self.shape = (-(-len(policy) // self._cells.steps), len(self._scratch))
        self._price = np.zeros(self.shape)
        self._arrays = arrays = {"duration": durations[:, None], "price": self._price}
        for row in self.rows:
            inside = self._inside[row]
            share = self._mean(inside, 1)  # of each group that lies in the control's region
            arrays[f"inside {row}"] = share
            for name, fields in (("g", gradient), ("h", curvature)):
                arrays[f"{name} {row}"] = nothing
                if row in fields:
                    arrays[f"{name} {row}"] = self._mean(fields[row], inside)
            arrays[f"u {row}"] = self._mean(policy[:, row], inside)
            if grouping.uniform:
                arrays[f"u {row}"] /= np.where(share > 0, share, 1)
            values = self._scratch if self._is_free else np.empty((len(durations), len(share)))
            arrays[f"out {row}"] = values
        self._loop = self._new_loop().bind(arrays | {"cap": self._price})

    def present(self) -> Floats:
        """The sum of the controls in one of each cell's groups."""
        found = np.zeros((self.shape[0], len(self._cells.areas)))
        found[:, self._cell_of] = sum(self._arrays[f"u {row}"][:: self._ratio] for row in self.rows)
        if self._cells.uniform and not self._grouping.uniform:  # the ranks must agree
            return np.max(self._space.comm.allgather(found), axis=0)
        return found

    def meets(self, other: "_Kind") -> Floats:
        """1 for each group that has a node at which both kinds act."""
        both = self._inside[self.rows].max(axis=0) * self._inside[other.rows].max(axis=0)
        return (self._mean(both, 1) > 0).astype(float)

    def caps(self, of_cells: Floats, meets: Floats, whole: float) -> Floats:
        caps = np.take(of_cells, self._cell_of, axis=1)
        return caps if meets.all() else np.where(meets > 0, caps, whole)

    def price(self, caps: Floats, meets: Floats) -> Floats:
        """What the groups of each cell would gain from a higher cap."""
        self._run(caps)
        self._price *= meets * self._grouping.areas
        found = binned(self._price, self._cell_of, len(self._cells.areas))
        is_spread = self._cells.uniform and not self._grouping.uniform
        return self._space.sum(found) if is_spread else found

    def solve(self, caps: Floats, out: Floats | None, settlement: Settlement) -> None:
        """Add the answer to the settlement, or for free controls write it to `out`."""
        if not self._is_free:
            settlement.values |= {row: self._arrays[f"out {row}"] for row in self.rows}
        elif out is not None:
            self._loop.bind({f"out {row}": out[:, row] for row in self.rows})
        self._run(caps)
        slope, bend = self._sums if self._grouping.uniform else self._space.sum(self._sums)
        settlement.slope += float(slope)
        settlement.bend += float(bend)
        del self._loop, self._arrays, self._price  # they hold on to whole fields

    def _run(self, caps: Floats) -> None:
        self._sums[:], self._price[:] = 0, 0
        self._loop.bind({"cap": np.ascontiguousarray(caps)})(self._periods)

    def _mean(self, values: Floats, inside: Floats | int) -> Floats:
        """Over each group, with 0 outside. A field with no axis of steps gives none of periods."""
        grouping, rows = self._grouping, np.atleast_2d(values)
        if grouping.uniform and not np.all(inside):
            rows = np.where(inside, rows, 0)
        means = grouping.mean(rows)
        return means if values.ndim == 2 else means[0]

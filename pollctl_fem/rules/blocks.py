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

from collections.abc import Mapping

import numpy as np

from pollctl_fem.admissible.steps import LEAST_SCALE, BlockStep, Box, Rows
from pollctl_fem.arrays import Floats
from pollctl_fem.fem.reader import Zones
from pollctl_fem.fem.space import Space
from pollctl_fem.rules.kinds import Kind, Settlement
from pollctl_fem.rules.roots import where_it_falls_to_zero
from pollctl_fem.scenario.declaration import FREE, Rule
from pollctl_fem.zones.grouping import Grouping

_BY_COARSENESS = (None, "zones", "everywhere")


class RuledBlock(BlockStep):
    """`cap` has its joint bound. A policy may lack its first steps, if it begins with a period.

    All of it is collective.
    """

    def __init__(
        self, space: Space, zones: Zones | None, rules: Mapping[int, Rule], box: Box, cap: Floats
    ) -> None:
        super().__init__(space, list(rules), box, cap)
        self.fixed = [row for row, rule in rules.items() if rule.fixed]
        self.moving = [row for row in rules if row not in self.fixed]
        kinds: dict[Rule, list[int]] = {}
        for row in self.moving:
            kinds.setdefault(rules[row], []).append(row)
        coarsest = max((rule.uniform for rule in kinds), key=_BY_COARSENESS.index, default=None)
        longest = max((rule.steps for rule in kinds), default=1)
        self._cells = Grouping(space, zones, coarsest, longest)
        self._kinds: list[Kind] = []
        self._groupings: dict[int, Grouping] = {}
        for rule in sorted(kinds, key=lambda rule: rule == FREE):
            grouping = Grouping(space, zones, rule.uniform, rule.steps)
            self._kinds.append(Kind(space, kinds[rule], grouping, self._cells, box))
            self._groupings |= dict.fromkeys(kinds[rule], grouping)

    def step(
        self,
        policy: Floats,
        gradient: Rows,
        curvature: Rows,
        scale: Floats,
        length: float,
        out: Floats,
    ) -> Floats:
        metric = np.maximum(np.abs(scale[: len(policy)] if scale.ndim > 1 else scale), LEAST_SCALE)
        usable, resistance = {}, {}
        for row in self.moving:
            own = curvature.get(row, np.zeros(1))
            usable[row] = np.where((own > 0) & (own < 1e100), own, 0)
            resistance[row] = metric / length + usable[row]
        slope = self.solve(policy, gradient, resistance, out).slope
        out[:, self.fixed] = policy[:, self.fixed]
        if out is policy:  # a projection, of which no sums are asked
            return np.array([slope, 0, 0])
        sizes = np.zeros(2)
        for row in self.moving:
            squares = (out[:, row] - policy[:, row]) ** 2 * self._space.weights
            sizes += (squares * metric).sum(), (squares * usable[row]).sum()
        return np.array([slope, *self._space.sum(sizes)])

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
        """Its held controls."""
        for row, values in settlement.values.items():
            self._groupings[row].spread(values, self._box.inside[row], policy[:, row])

    def _room(self, policy: Floats) -> Floats:
        """What the fixed controls leave of the joint bound."""
        if not self.fixed:
            return self._cap
        return self._cells.least(self._cap - policy[:, self.fixed].sum(axis=1))

    def _split(self) -> list[Floats]:
        first, second = self._kinds
        lower, upper, cap = self._box.lower, self._box.upper, float(self._cap[0])
        high = min(cap - lower[second.rows].sum(), upper[first.rows].sum())
        low = min(max(cap - upper[second.rows].sum(), lower[first.rows].sum()), high)
        ours, theirs = first.meets(second), second.meets(first)

        def caps(split: Floats) -> list[Floats]:
            return [first.caps(split, ours, cap), second.caps(cap - split, theirs, cap)]

        def excess_price(split: Floats) -> Floats:
            own, other = caps(split)
            return first.price(own, ours) - second.price(other, theirs)

        return caps(where_it_falls_to_zero(excess_price, low, high, first.present()))

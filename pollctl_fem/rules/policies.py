"""The policies that keep to the rules as well as to the bounds."""

import math
from collections.abc import Sequence

import numpy as np

from pollctl_fem.admissible.policies import ROUND_OFF, AdmissibleSet
from pollctl_fem.admissible.steps import Rows
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.rules.blocks import RuledBlock
from pollctl_fem.scenario.declaration import FREE, Declaration
from pollctl_fem.sweeps.discretisation import Discretisation
from pollctl_fem.zones.grouping import Grouping


class RuledSet(AdmissibleSet):
    """`ruled` has the blocks with a rule, by their index, and `fixed` the values of the controls
    that are fixed, by their row. One with no start has the value nearest to 0."""

    def __init__(self, discretisation: Discretisation, declaration: Declaration) -> None:
        space, scheme, inside = discretisation.space, discretisation.scheme, discretisation.inside
        super().__init__(
            space, scheme, declaration, inside, discretisation.bounds, discretisation.ranges
        )
        self.period = math.lcm(*(rule.steps for rule in declaration.rules.values()))
        self._zones = zones = discretisation.reader.zones
        self.ruled: dict[int, RuledBlock] = {}
        self.moving: list[int] = []
        for index, block in enumerate(self.blocks):
            rules = {row: declaration.rule(declaration.control_names[row]) for row in block.rows}
            if set(rules.values()) != {FREE}:
                self.ruled[index] = RuledBlock(space, zones, rules, self.box, self.caps[index])
                self.steps[index] = self.ruled[index]
                self.moving += self.ruled[index].moving

        is_shared = any(len(self.blocks[index].rows) > 1 for index in self.ruled)
        self.allows_feedback = is_shared or len(declaration.rules) < len(declaration.controls)

        self.fixed: dict[int, Floats] = {}
        for row, control in enumerate(declaration.controls):
            if not declaration.rule(control.name).fixed:
                self._require_room(row)
            elif control.start.value is not None:
                self.fixed[row] = discretisation.reader.in_steps(control.start, scheme)
            elif row in self.ranges:
                self.fixed[row] = self.ranges[row].clipped(0.0)
            else:
                self.fixed[row] = np.clip([0.0], *control.numeric_bounds)

    def project(self, policy: Floats, firm: Sequence[int] = ()) -> Floats:
        for row, values in self.fixed.items():
            policy[:, row] = np.where(self.inside[row] > 0, values, 0)
        return super().project(policy, firm)

    def grouping(self, row: int) -> Grouping:
        rule = self.declaration.rule(self.declaration.control_names[row])
        return Grouping(self.space, self._zones, rule.uniform, rule.steps)

    def ruled_gap(self, policy: Floats, gradient: Rows, first: int = 0) -> float:
        """The Frank–Wolfe gap of the ruled blocks from that step on, which begins a period."""
        later = {row: gradient[row][first:] for row in self.moving}
        if (self.emphasis != 1).any():
            later = {row: self.emphasis * values for row, values in later.items()}
        slopes = [block.solve(policy[first:], later, {}).slope for block in self.ruled.values()]
        return self.dt * sum(slopes)

    def adopt_start(self, policy: Floats, names: Sequence[str], may_change: bool) -> list[str]:
        notes = super().adopt_start(policy, names, may_change)
        if message := self._breach(policy, names):
            if not may_change:
                raise InputError(f"the starting policy cannot be evaluated: {message} Remove one.")
            notes.append(f"the starting policy was averaged to fit the rules: {message}")
        self.project(policy)
        return notes

    def violation(self, policy: Floats, names: Sequence[str]) -> str | None:
        return super().violation(policy, names) or self._breach(policy, names)

    def _require_room(self, row: int) -> None:
        if row not in self.ranges:
            return
        own, name = (
            self.grouping(row).narrowest(self.ranges[row], self.inside[row]),
            self.declaration.control_names[row],
        )
        if (
            self.space.largest(
                own.lower - own.upper - ROUND_OFF * np.abs(own.lower).clip(max=1e100)
            )
            > 0
        ):
            raise InputError(
                f"rules.{name} gives {name} one value where its bounds vary so much that no value "
                "meets them all. Widen the bounds, or shorten the period and split the zones."
            )

    def _breach(self, policy: Floats, names: Sequence[str]) -> str | None:
        """The first rule that the policy breaks by more than round-off, the same on every rank."""
        space, declaration = self.space, self.declaration
        for name, rule in declaration.rules.items():
            row = declaration.control_names.index(name)
            values, inside = policy[:, row], self.inside[row]
            slack = ROUND_OFF * max(1, space.largest(np.abs(values)))
            if rule.fixed and space.largest(np.abs(values - inside * self.fixed[row])) > slack:
                return f"{names[row]} is not at the value that rules.{name} fixes."
            grouping = self.grouping(row)
            even = np.empty_like(values)
            grouping.spread(grouping.mean_within(values, inside), inside, even)
            if space.largest(np.abs(values - even)) > slack:
                message = f"{names[row]} varies more than rules.{name} allows."
                if rule.fixed:
                    remedy = "It is fixed there, so remove `uniform` and `period`."
                    raise InputError(f"{message} {remedy}")
                return message
        return None

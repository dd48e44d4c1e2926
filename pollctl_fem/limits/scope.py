"""Where and when a limit holds, and what it is held to. Collective."""

from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario import declaration
from pollctl_fem.scenario.settings import Setting
from pollctl_fem.sweeps.scheme import Scheme


@dataclass(frozen=True, kw_only=True)
class Scope:
    """All but `region` have a row for each time, and one column.

    A limit on the states holds from the first step's end to the horizon, and others in each step.
    """

    is_on_states: bool
    region: Floats  # the share of each node's ground that counts
    in_force: Floats  # 1 or 0
    factor: Floats  # of the integral: 1, or for a mean 1 over that of the weight. 0 out of force

    def bound(self, setting: Setting, problem: Problem) -> Floats:
        """A formula need not be defined where the limit is out of force."""
        reader, scheme = problem.discretisation.reader, problem.scheme
        found, counts = np.zeros_like(self.in_force), self.in_force[:, 0] > 0
        if setting.parameters and not self.is_on_states:
            found[:-1] = reader.in_steps(setting, scheme)
        else:
            times = scheme.times if self.is_on_states else scheme.data_times
            found[counts] = reader.field(setting, times[counts])
        return found


def scopes(
    limit: declaration.Limit, is_on_states: bool, weight: Floats | None, problem: Problem
) -> list[tuple[declaration.Limit, Scope]]:
    """One, or one for each zone that its region reaches. `weight` has a row for each time."""
    space, reader = problem.space, problem.discretisation.reader
    region, in_force = reader.region(limit.region), _in_force(limit, is_on_states, problem.scheme)
    # A single step of many may well lie outside `during`.
    if not in_force.any() and problem.scheme.steps >= problem.setup.scenario.time.steps:
        first, last = problem.scheme.times[[0, -1]]
        raise InputError(
            f"limits.{limit.name}.during holds no time step at which the limit applies. Widen it, "
            f"between {first:g} and {last:g}."
        )
    parts = [(limit, region)]
    if limit.over == "each zone":
        assert reader.zones is not None
        grounds = region * reader.zones.grounds(range(len(reader.zones.names)))
        reached = np.flatnonzero(space.sum(grounds @ space.weights) > 0).tolist()
        parts = [(replace(limit, zone=zone), grounds[zone]) for zone in reached]
    found = []
    for own, ground in parts:
        factor = in_force.copy()
        if weight is not None:
            totals = space.sum(weight @ (ground * space.weights))[:, None]
            if not (totals[in_force > 0] > 0).all():
                zone = (
                    ""
                    if own.zone is None or not reader.zones
                    else f" in {reader.zones.names[own.zone]}"
                )
                raise InputError(
                    f"limits.{limit.name}.weight adds up to {totals[in_force > 0].min():g}{zone}, "
                    "so there is no mean. Keep it above 0, or leave that ground out of `region`."
                )
            np.divide(1, totals, out=factor, where=in_force > 0)
        scope = Scope(is_on_states=is_on_states, region=ground, in_force=in_force, factor=factor)
        found.append((own, scope))
    return found


def _in_force(limit: declaration.Limit, is_on_states: bool, scheme: Scheme) -> Floats:
    """A step counts if it begins within `during`."""
    times, slack = scheme.times, 1e-6 * scheme.dt
    holds = np.ones(len(times), dtype=bool)
    holds[0 if is_on_states else -1] = False
    if limit.during:
        start, end = limit.during
        holds &= (times > start - slack) & (times < end + (slack if is_on_states else -slack))
    return holds.astype(float)[:, None]

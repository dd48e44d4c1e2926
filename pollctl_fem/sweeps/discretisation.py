"""All of a problem that depends on its nodes. Building it is collective, and adds to `notes`."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.fem.fields import nodal_field
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry.regions import region_nodes
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import names_in
from pollctl_fem.scenario.declaration import Setting
from pollctl_fem.scenario.expressions import coordinates
from pollctl_fem.transport.kernels import Kernel
from pollctl_fem.transport.operators import Operator
from pollctl_fem.zones.grouping import Zones, read_zones


@dataclass(frozen=True, kw_only=True)
class Ground:
    space: Space
    operators: list[Operator]  # the transport of each state
    inside: Floats  # the controls' regions
    initial: Floats
    kernels: dict[str, Kernel]
    data: dict[str, Floats]  # the parameters, the coordinates and the fixed controls
    varying: set[str]  # those of the data that have a value for each node
    zones: Zones | None
    limited: dict[str, Floats]  # the region of each limit


def lay_ground(
    space: Space,
    forms: Forms,
    operators: list[Operator],
    kernels: dict[str, Kernel],
    data: dict[str, Floats],
    notes: list[str],
) -> Ground:
    declaration = forms.declaration
    initial = np.zeros((len(declaration.states), len(space.points)))
    for row, state in zip(initial, declaration.states, strict=True):
        row[:] = nodal_field(state.initial, space, np.zeros(1), notes)
    uniform = [name for name, symbol in forms.parameters.items() if symbol.kind != "field"]
    zones = read_zones(declaration.zones, space, notes)
    zoning = (zones.names, space.gather(zones.labels).astype(int)) if zones else None
    limited = _regions(space, [limit.region for limit in declaration.limits], zoning, notes)
    return Ground(
        space=space,
        operators=operators,
        inside=_regions(space, [control.region for control in declaration.controls], zoning, notes),
        initial=initial,
        kernels=kernels,
        data=data,
        varying=set(data).difference(uniform),
        zones=zones,
        limited={one.name: row for one, row in zip(declaration.limits, limited, strict=True)},
    )


def _regions(
    space: Space,
    settings: Sequence[Setting],
    zoning: tuple[list[str], Integers] | None,
    notes: list[str],
) -> Floats:
    """A row for each region, with 1 at this rank's nodes in it. None stands for everywhere."""

    def read(setting: Setting) -> Flags:
        return region_nodes(setting.value, space.mesh, setting.key, notes, zoning)

    inside = np.ones((len(settings), len(space.points)))
    found: dict[str, Floats] = {}
    for row, setting in zip(inside, settings, strict=True):
        if setting.value not in (None, "all") and setting.key not in found:
            found[setting.key] = space.scatter(functools.partial(read, setting))
        row[:] = found.get(setting.key, 1)
    return inside


def nodal_data(space: Space, forms: Forms, times: Floats, notes: list[str]) -> dict[str, Floats]:
    """`Ground.data`. A fixed control with no start has the value nearest to 0."""
    declaration, at_each_node, data = forms.declaration, np.zeros_like(space.weights), {}
    for name, values in coordinates(space.points).items():
        data[name] = at_each_node + values
    at_horizon = names_in(forms.closing())
    for name, setting in declaration.parameters.items():
        data[name] = nodal_field(setting, space, times if name in at_horizon else times[:-1], notes)
    for control in declaration.controls:
        if declaration.rule(control.name).fixed:
            nearest = Setting("", float(np.clip(0, control.lower.value, control.upper.value)))
            start = nearest if control.start.value is None else control.start
            values = nodal_field(start, space, times[:-1], notes)
            data[f"fixed {control.name}"] = at_each_node + values
    return data

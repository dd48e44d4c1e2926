"""A scenario's fields, regions and zones on the nodes of a problem. All of it is collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.fem.fields import nodal_field, variables
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry.regions import region_nodes
from pollctl_fem.geometry.zones import zone_labels
from pollctl_fem.parallel import only_root
from pollctl_fem.scenario.declaration import Setting


@dataclass(frozen=True)
class Zones:
    names: list[str]
    labels: Integers  # the place among them of each of this rank's nodes

    def masks(self, zones: range | None = None) -> Floats:
        """A row for each of these zones, or of all, with 1 at its nodes and else 0."""
        wanted = np.array(zones or range(len(self.names)))
        return (self.labels == wanted[:, None]).astype(float)


class Reader:
    """It reads each file once, and adds to `notes` on rank 0. Do not change what it returns."""

    def __init__(self, space: Space, zones_table: Any, notes: list[str]) -> None:
        self._space, self._notes = space, notes
        self._steady_fields: dict[str, Floats] = {}
        self.regions: dict[str, Floats] = {}  # those read so far, by their keys
        self.zones: Zones | None = None
        self._whole_zones: Any = None  # their names and the whole mesh's labels, on rank 0
        if zones_table is not None:
            found: Any = only_root(space.comm, lambda: zone_labels(zones_table, space.mesh, notes))
            names = space.comm.bcast(found[0] if found else None)
            self.zones = Zones(names, space.scatter(lambda: found[1]).astype(int))
            self._whole_zones = found

    def field(self, setting: Setting, times: Floats) -> Floats:
        """In one of the shapes that `nodal_field` gives."""
        if not setting.key or isinstance(setting.value, float) or "t" in variables(setting):
            return nodal_field(setting, self._space, times, self._notes)
        if setting.key not in self._steady_fields:
            self._steady_fields[setting.key] = nodal_field(setting, self._space, times, self._notes)
        return self._steady_fields[setting.key]

    def region(self, setting: Setting) -> Floats:
        """1 at this rank's nodes in it, and else 0. A value of None stands for everywhere."""
        space = self._space

        def read() -> Flags:
            zones = self._whole_zones
            return region_nodes(setting.value, space.mesh, setting.key, self._notes, zones)

        if setting.value in (None, "all"):
            return np.ones_like(space.weights)
        if setting.key not in self.regions:
            self.regions[setting.key] = space.scatter(read)
        return self.regions[setting.key]

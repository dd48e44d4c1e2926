"""What an export holds, and the regular grid that its rasters lie on."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from pollctl_fem import __version__
from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import InputError
from pollctl_fem.figures.record import Record, is_by_zone, layout_of
from pollctl_fem.geometry.mesh import Mesh, as_grid
from pollctl_fem.geometry.sampling import Sampler, sampler

MOST_PIXELS = 16_000_000


def signature(path: Path) -> str:
    """It has the file's name, since other programs carry it over into files of their own."""
    return f"exported as {quote(path.name)} by pollctl_fem"


@dataclass(frozen=True)
class Pixels:
    axes: tuple[Floats, ...]  # the centres along x and y, ascending, in the export's CRS
    sampler: Sampler | None  # none, if the centres are the nodes
    zone: Integers | None = None

    def __call__(self, nodal: Floats, is_label: bool = False) -> Floats:
        """An array (y, x), with NaN outside the domain.

        Neither a label is interpolated, nor a field with one value in each zone.
        """
        values = nodal.astype(float)
        if self.sampler:
            nearest = self.sampler.nodes[
                np.arange(len(self.sampler.nodes)), self.sampler.weights.argmax(axis=1)
            ]
            is_stepped = is_label or is_by_zone(self.zone, values)
            values = values[nearest] if is_stepped else self.sampler(values)
            values[~self.sampler.inside] = np.nan
        return values.reshape([len(axis) for axis in reversed(self.axes)])

    def __str__(self) -> str:
        size = " × ".join(str(len(axis)) for axis in self.axes)
        return f"interpolated to {size} cells" if self.sampler else f"at the {size} nodes"


@dataclass(frozen=True)
class Atlas:
    run: Record
    path: Path
    fields: list[str]
    indices: list[int]  # of the saved times
    cell_size: float | None  # in the mesh's unit

    @property
    def times(self) -> Floats:
        return self.run.times[self.indices].round(12)

    @property
    def stretch(self) -> float:
        """From the mesh's unit to the export's. GIS programs expect metres, not kilometres."""
        return 1000 if "+units=km" in (self.run.summary.get("projection") or "") else 1

    @functools.cached_property
    def crs(self) -> Any:
        import pyproj

        own = self.run.summary.get("projection")
        return pyproj.CRS(own.replace("+units=km", "+units=m")) if own else None

    @property
    def labels(self) -> dict[str, Floats]:
        """The maps that do not change with time."""
        zone = {} if self.run.zone is None else {"zone": self.run.zone.astype(float)}
        return {"region": self.run.region.astype(float)} | zone

    @property
    def facts(self) -> dict[str, str]:
        summary = self.run.summary
        facts = {"source": f"{signature(self.path)} {__version__}"}
        facts |= {key: str(summary[key]) for key in ("status", "objective", "gap")}
        if summary.get("warnings"):
            facts["warning"] = "; ".join(summary["warnings"])
        if "zones" in summary:
            facts["zones"] = "; ".join(f"{i}: {name}" for i, name in enumerate(summary["zones"]))
        if (layout := layout_of(self.run)).has_words:
            facts["fields"] = "; ".join(f"{name}: {layout.title(name)}" for name in self.fields)
        return facts

    @functools.cached_property
    def pixels(self) -> Pixels:
        run, mesh = self.run, Mesh(self.run.points, self.run.cells)
        if mesh.dim == 1:
            return Pixels((mesh.points[:, 0],), None)
        if self.cell_size is None and (axes := as_grid(mesh).axes):
            return Pixels(tuple(axis * self.stretch for axis in axes), None)
        low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        least = 1.01 * math.sqrt(extent.prod() / MOST_PIXELS)
        usual = max(math.sqrt(run.weights.sum() / len(run.weights)) / 2, 2 * least)
        size = usual if self.cell_size is None else self.cell_size
        if not least <= size <= extent.min() / 2:
            raise InputError(
                f"the cell size must lie between {least:.3g} and {extent.min() / 2:.3g}, in the "
                f"unit of the mesh, and not be {size:g}."
            )
        counts = np.ceil(extent / size - 1e-9)
        axes = tuple(
            start + size * (np.arange(n) + 0.5) for start, n in zip(low, counts, strict=True)
        )
        centres = np.column_stack([coordinate.ravel() for coordinate in np.meshgrid(*axes)])
        stretched = tuple(axis * self.stretch for axis in axes)
        return Pixels(stretched, sampler(mesh, centres), run.zone)


def unique_names(names: list[str], taken: list[str], ignore_case: bool = False) -> dict[str, str]:
    """Each field's name in a file, which gets a trailing _ while it clashes with another."""
    fold = str.lower if ignore_case else str
    found, seen = {}, set(map(fold, taken))
    for name in names:
        found[name] = name
        while fold(found[name]) in seen:
            found[name] += "_"
        seen.add(fold(found[name]))
    return found

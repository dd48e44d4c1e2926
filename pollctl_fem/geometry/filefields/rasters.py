"""A field from a raster, of which only the window around the domain is read."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pollctl_fem import waiting
from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.data import numerals
from pollctl_fem.data.grids import Grid
from pollctl_fem.data.rasters import open_grid
from pollctl_fem.errors import Grave, InputError
from pollctl_fem.geometry import dual, projection
from pollctl_fem.geometry.filefields import integrals
from pollctl_fem.geometry.filefields.covering import covered_field
from pollctl_fem.geometry.filefields.found import MUCH, Found, Layers
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.projection import LON_LAT, PLANE
from pollctl_fem.scenario.files import Raster

CELLS_AT_ONCE = 2**21
_PER_AREA = re.compile(r"(/|per )\s*(k?m\W*[2²]|ha\b|sq)|m\W*-2")


@dataclass
class _Sums:
    """Integrals over each node's ground, in the grid's coordinates."""

    values: Floats
    sizes: Floats  # of the terms of `values`
    valid: Floats
    reached: Floats  # by the grid's cells, with or without data
    negative: Floats
    with_gaps: Floats  # some of the selected layers have data there, and some do not
    extremes: list[float] = field(default_factory=list)  # the outermost values of each piece


@dataclass(frozen=True)
class _Window:
    """Some rows and columns of a grid, and the fences within them."""

    rows: slice
    columns: slice
    cell_areas: tuple[Floats, Floats]  # as the product of the cells' heights and widths
    strip: integrals.Strip


@contextlib.contextmanager
def from_raster(source: Raster, mesh: Mesh, weights: Floats, signed: bool) -> Iterator[Layers]:
    path, nodes = source.raster, len(mesh.points)
    if mesh.dim == 1:
        raise InputError(f"{path} needs a 2D domain. Use samples, or an expression in x.")
    with open_grid(source) as grid:
        crs, notes = _system(source, grid, mesh), list(grid.notes)
        notes += projection.overruled(path.name, grid.crs, source.crs)
        fences = _fences(grid, crs, mesh)
        areas = integrals.areas(replace(fences, ends=grid.coordinates(fences.ends)), nodes)
        is_round = crs != PLANE and projection.is_geographic(crs)
        axes = LON_LAT if grid.points_north else crs
        kept = list(_windows(fences, grid, is_round, nodes)) if grid.moments else None

        def read(time: int) -> Found:
            sums = _Sums(*np.zeros((6, nodes)))
            with waiting.step(f"reading {path.name}") as step:
                for window in kept or _windows(fences, grid, is_round, nodes):
                    _add(sums, window, grid, source, time)
                    step.done = float(sums.valid.sum() / areas.sum())
            values, remarks = _field(sums, areas, grid, source, mesh, weights, signed)
            return Found(
                values,
                [remarks[0], *notes, *remarks[1:]],
                None if crs == PLANE else axes,
                grid.units,
            )

        yield Layers(grid.moments, read, [])


def _field(
    sums: _Sums,
    areas: Floats,
    grid: Grid,
    source: Raster,
    mesh: Mesh,
    weights: Floats,
    signed: bool,
) -> tuple[Floats, list[str]]:
    path, notes = source.raster, []
    sums.values[np.abs(sums.values) < 1e-13 * sums.sizes] = 0
    found = sums.values * np.sign(areas) if source.amounts else sums.values / areas
    if not signed and (sums.negative / areas).max() > 1e-6:
        notes.append(_on_negative_cells(source, sums.extremes))
    extremes = np.array(sums.extremes)
    if codes := numerals.suspected_codes(extremes) or numerals.suspected_codes(
        grid.stored(extremes)
    ):
        notes.append(f"{path.name}: {codes[0]:g} is taken as data. {numerals.code_advice(codes)}")
    if source.amounts and _PER_AREA.search(grid.units or ""):
        notes.append(f"{path.name} is per unit of area, so amounts = true may be wrong for it")
    if (gaps := (sums.with_gaps / areas) @ weights / weights.sum()) > 1e-6:
        notes.append(
            f"{path.name}: on {100 * gaps:.3g}% of the domain some of the selected values are "
            "missing, and the mean is over the others"
        )
    beyond = 1 - (sums.reached / areas).clip(0, 1) @ weights / weights.sum()
    if source.amounts and beyond > MUCH:
        lost = f"{beyond:.0%} of the domain lies beyond its grid, and gets none of the amount"
        notes.append(Grave(f"{path.name}: {lost}. Give a larger grid, or a smaller domain"))
    covered = (sums.valid / areas).clip(0, 1)
    found = found if signed else found.clip(0)
    values, note = covered_field(source, path, grid.units, found, covered, mesh, weights)
    return values, [note, *notes]


def _system(source: Raster, grid: Grid, mesh: Mesh) -> str:
    crs = source.crs or grid.crs
    if mesh.projection is None and crs not in (None, PLANE):
        raise InputError(
            f"{grid.path} is in {projection.name_of(crs)}, but the domain is not a map. Give the "
            f'domain as an outline, or as a mesh with domain.crs; or use crs = "{PLANE}" in the '
            "field to take the file's coordinates as they are."
        )
    if mesh.projection and crs is None:
        raise InputError(
            f'{grid.path} names no CRS. Give it in the field, as in crs = "EPSG:4326", or write '
            f'crs = "{PLANE}" for the domain\'s own x and y.'
        )
    return crs or PLANE


def _fences(grid: Grid, crs: str, mesh: Mesh) -> dual.Fences:
    """In the grid's CRS."""
    fences = dual.fences(mesh)
    if crs == PLANE or mesh.projection is None:
        return fences
    points = projection.transform(fences.ends.reshape(-1, 2), mesh.projection, crs)
    is_torn = not np.isfinite(points).all()
    if not is_torn:
        if projection.is_geographic(crs):
            points[:, 0] = projection.continuous(points[:, 0])
        ends = points.reshape(-1, 2, 2)
        there, here = (np.linalg.norm(np.diff(e, axis=1), axis=-1) for e in (ends, fences.ends))
        is_long = there > np.ptp(points, axis=0).max() / 4
        is_torn = bool((is_long & (there / here > 20 * np.median(there / here))).any())
    if is_torn:
        raise InputError(
            f"{grid.path}: the domain crosses a pole or the edge of the map in "
            f"{projection.name_of(crs)}. Warp the file to a CRS that suits the region; for "
            "amounts, with gdalwarp -r sum."
        )
    return replace(fences, ends=ends)


def _copies(fences: dual.Fences, grid: Grid, is_round: bool) -> Iterator[dual.Fences]:
    """The fences in the grid's coordinates, for each turn of the globe at which they meet it."""
    turns = range(1)
    if is_round:
        x, across = fences.ends[..., 0], grid.corners()[:, 0]
        first, last = (across.min() - x.max()) / 360, (across.max() - x.min()) / 360
        if np.ptp(across) > 720:
            raise InputError(f"{grid.path} is not in degrees. Name its true system with `crs`.")
        turns = range(math.ceil(first), math.floor(last) + 1)
    for turn in turns:
        yield replace(fences, ends=grid.coordinates(fences.ends + np.array([360 * turn, 0])))


def _window(edges: Floats, reach: Floats) -> range:
    first = max(int(np.searchsorted(edges, reach.min(), side="right")) - 1, 0)
    return range(first, min(int(np.searchsorted(edges, reach.max())), len(edges) - 1))


def _windows(whole: dual.Fences, grid: Grid, is_round: bool, nodes: int) -> Iterator[_Window]:
    for fences in _copies(whole, grid, is_round):
        columns = _window(grid.columns, fences.ends[..., 0])
        rows = _window(grid.rows, fences.ends[..., 1])
        if not columns:
            continue
        across = grid.columns[columns.start : columns.stop + 1]
        widths = np.diff(across)
        if is_round and not grid.to_grid[0, 1]:  # a column at 360° repeats that at 0°
            across = across.clip(max=grid.columns[0] + 360 * abs(grid.to_grid[0, 0]))
        height = max(CELLS_AT_ONCE // len(columns), 1)
        for top in rows[::height]:
            bottom = min(top + height, rows.stop)
            down = grid.rows[top : bottom + 1]
            strip = integrals.Strip(fences, across, down, nodes)
            sides = (np.diff(down), widths)
            yield _Window(slice(top, bottom), slice(columns.start, columns.stop), sides, strip)


def _add(sums: _Sums, window: _Window, grid: Grid, source: Raster, time: int) -> None:
    layers, strip = grid.read(window.rows, window.columns, time), window.strip
    values, is_valid, has_gaps = _mean(layers, grid, source, sums.extremes)
    if source.amounts:
        values /= np.outer(*window.cell_areas)
        sums.reached += strip.integrate(np.ones_like(is_valid))[0]
    found, sizes = strip.integrate(values)
    sums.values += found
    sums.sizes += sizes
    sums.valid += strip.integrate(is_valid)[0]
    if has_gaps.any():
        sums.with_gaps += strip.integrate(has_gaps)[0]
    if (is_negative := values < 0).any():
        sums.negative += strip.integrate(is_negative)[0]


def _mean(
    layers: Iterator[Floats], grid: Grid, source: Raster, extremes: list[float]
) -> tuple[Floats, Flags, Flags]:
    """Over the layers that have data in a cell, or else 0; where any has; and where only some do.

    Codes for no data are sought in each layer, since an average would hide them.
    """
    total: Any = 0.0
    present: Any = np.int32(0)
    count = 0
    for values in layers:
        is_valid = np.isfinite(values) & ~numerals.is_listed(values, source.missing)
        if source.missing and grid.packing != (1, 0):
            is_valid &= ~numerals.is_listed(grid.stored(values), source.missing)
        extremes += _extremes(values[is_valid])
        values[~is_valid] = 0
        total += values
        present += is_valid
        count += 1
    total /= np.maximum(present, 1)
    return total, present > 0, (present > 0) & (present < count)


def _extremes(values: Floats) -> list[float]:
    """The lowest and the highest value, and those next to them."""
    if not len(values):
        return []
    low, high = values.min(), values.max()
    inner = (
        values.min(where=values > low, initial=high),
        values.max(where=values < high, initial=low),
    )
    return [float(value) for value in (low, *inner, high)]


def _on_negative_cells(source: Raster, extremes: list[float]) -> str:
    """Packing leaves values just below 0. Any other would hide in an average."""
    lowest = min(extremes)
    if -lowest > 1e-4 * max(extremes):
        raise InputError(
            f"{source.raster} has negative cells in the domain, and this field must be at least 0. "
            f"The lowest is {lowest:g}. {numerals.code_advice([lowest])}."
        )
    return f"{source.raster.name} goes down to {lowest:.3g}; a node that comes out below 0 is 0"

"""Nodal fields from CSV files of points and of samples."""

from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree, QhullError

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.data.table import PointTable, read_table
from pollctl_fem.errors import InputError, listing
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.sampling import sampler
from pollctl_fem.scenario.values import CsvField, Points, Samples

COAST = 0.02  # of the domain's diameter: how far outside a point still counts as coastal


def from_points(
    field: Points, mesh: Mesh, weights: Floats, signed: bool
) -> tuple[Floats, list[str]]:
    """The field and notes on it. Each row adds a bell whose integral is value × scale."""
    path = field.points
    table = located(path, field, mesh, signed)
    if (empty := np.isnan(table.values)).any():
        raise InputError(
            f"{path}, {table.labels[int(empty.argmax())]}: {field.value} is missing. Fill it in, "
            "or delete the row."
        )
    tree = KDTree(mesh.points)
    distance, nearest = tree.query(table.coordinates)
    outside = ~sampler(mesh, table.coordinates).inside
    cell = (weights.sum() / len(mesh.cells)) ** (1 / mesh.dim)
    far = outside & (distance > max(COAST * mesh.diameter, 1.5 * cell))
    _require_some(path, ~far)
    centres = np.where(outside[:, None], mesh.points[nearest], table.coordinates)

    values = np.full(len(weights), field.background)
    for row in np.flatnonzero(~far):
        nodes = tree.query_ball_point(centres[row], 4 * field.radius) if field.radius else []
        if nodes:
            bell = np.exp(-(((mesh.points[nodes] - centres[row]) / field.radius) ** 2).sum(axis=1))
        else:
            nodes, bell = [nearest[row]], np.ones(1)
        values[nodes] += table.values[row] * field.scale * bell / (bell @ weights[nodes])
    lost = np.abs(table.values[far]).sum() / (np.abs(table.values).sum() or 1)
    fates = {
        "just outside, moved to the nearest node": outside & ~far,
        f"far outside, left out ({lost:.1%} of the total)": far,
    }
    return values, _notes(path, table, fates)


def from_samples(field: Samples, mesh: Mesh, signed: bool) -> tuple[Floats, list[str]]:
    """The field and notes on it: linear between the samples, and level beyond their hull."""
    table = located(field.samples, field, mesh, signed)
    empty = np.isnan(table.values)
    far = KDTree(mesh.points).query(table.coordinates)[0] > mesh.diameter / 2
    used = ~empty & ~far
    _require_some(field.samples, used)
    sites, index = np.unique(table.coordinates[used], axis=0, return_inverse=True)
    means = np.bincount(index.ravel(), table.values[used]) / np.bincount(index.ravel())
    values = field.background + field.scale * _interpolate(sites, means, mesh.points)
    fates = {"no value, left out": empty, "far outside, left out": far}
    return values, _notes(field.samples, table, fates)


def located(path: Path, field: CsvField, mesh: Mesh, signed: bool = False) -> PointTable:
    """The file's rows, in the coordinates of the mesh."""
    table = read_table(path, field, mesh.dim, signed)
    if mesh.projection is None:
        if table.geographic:
            raise InputError(
                f"{path} gives lon and lat, but the domain is not a map. Give x and y, or set "
                "domain.crs."
            )
        return table
    from pollctl_fem.geometry.projection import LON_LAT, transform

    projected = np.nan_to_num(
        transform(table.coordinates, LON_LAT, mesh.projection), nan=1e30, posinf=1e30, neginf=1e30
    )
    if table.geographic:
        return replace(table, coordinates=projected)
    if sampler(mesh, projected).inside.mean() > 0.5:
        raise InputError(
            f"{path}: x and y look like degrees, from {table.labels[0]} on. If they are, name "
            "the columns lon and lat."
        )
    return table


def _require_some(path: Path, used: Flags) -> None:
    if not used.any():
        raise InputError(
            f"{path}: no row with a value lies in or near the domain. Check the filter, the units, "
            "and that the coordinates are not swapped."
        )


def _notes(path: Path, table: PointTable, fates: dict[str, Flags]) -> list[str]:
    return [
        f"{path.name}: {fate}: {listing(compress(table.labels, rows), most=100)}"
        for fate, rows in fates.items()
        if rows.any()
    ]


def _interpolate(sites: Floats, values: Floats, points: Floats) -> Floats:
    """Outside the hull of the sorted `sites`, take the value at the hull's nearest point."""
    try:
        triangles = Delaunay(sites)
        result, hull = LinearNDInterpolator(triangles, values)(points), triangles.convex_hull
    except (QhullError, ValueError):  # the sites lie on one line
        result = np.full(len(points), np.nan)
        hull = np.arange(len(sites) - 1)[:, None] + np.arange(2)
    beyond = np.flatnonzero(np.isnan(result))
    result[beyond], best = values[0], np.full(len(beyond), np.inf)
    for a, b in hull:
        edge, offset = sites[b] - sites[a], points[beyond] - sites[a]
        along = (offset @ edge / (edge @ edge)).clip(0, 1)
        distance = np.linalg.norm(offset - along[:, None] * edge, axis=1)
        closer = distance < best
        result[beyond[closer]] = values[a] + along[closer] * (values[b] - values[a])
        best = np.minimum(best, distance)
    return result.clip(min(values.min(), 0))  # round-off

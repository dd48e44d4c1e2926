"""Fields from tables of points and of samples."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pollctl_fem import waiting
from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.data.table import PointTable
from pollctl_fem.errors import Grave, InputError
from pollctl_fem.geometry.filefields.found import MUCH, Found
from pollctl_fem.geometry.filefields.locating import located
from pollctl_fem.geometry.filefields.scattered import interpolate
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.sampling import holds
from pollctl_fem.scenario.files import Points, Samples

COAST = 0.02  # of the domain's diameter: how far outside a point still counts as coastal
_PAIRS_AT_ONCE = 300_000


def from_points(field: Points, mesh: Mesh, weights: Floats, signed: bool) -> Found:
    """Each row adds a bell whose integral is its value."""
    path = field.points
    table, crs = located(path, field, mesh, signed)
    if (empty := np.isnan(table.values)).any() and field.missing is None:
        raise InputError(
            f"{path}, {table.labels[int(empty.argmax())]}: {field.value} is missing. Fill it in, "
            "or leave such rows out with missing = []."
        )
    with waiting.step(f"spreading the points of {path.name}") as step:
        cell = (weights.sum() / len(mesh.cells)) ** (1 / mesh.dim)
        outside, tree = ~holds(mesh, table.coordinates), KDTree(mesh.points)
        distance, nearest = tree.query(table.coordinates)
        far = outside & (distance > max(COAST * mesh.diameter, 1.5 * cell)) & ~empty
        _require_some(path, used := ~far & ~empty)
        centres = np.where(outside[:, None], mesh.points[nearest], table.coordinates)[used]
        values = _bells(
            tree, weights, centres, nearest[used], table.values[used], field.radius, step
        )
    lost = np.abs(table.values[far]).sum() / (np.nansum(np.abs(table.values)) or 1)
    fates = {
        "no value, left out": empty,
        "just outside, moved to the nearest node": outside & used,
        f"far outside, left out ({lost:.1%} of the total)": far,
        "at the place of an earlier row, and added to it": _sites(table, used)[2],
    }
    notes = _notes(path, table, fates)
    if field.radius > mesh.diameter:
        notes.append(
            f"{path.name}: radius = {field.radius:g} is more than the domain's diameter of "
            f"{mesh.diameter:.3g}, so the field is nearly flat. It is in the unit of x and y"
        )
    if lost > MUCH:
        notes.append(
            Grave(
                f"{path.name}: {lost:.0%} of its total lies outside the domain, and is lost. If "
                "that is meant, keep the other rows alone, with `where`"
            )
        )
    return Found(values, notes, crs, table.units)


def _bells(
    tree: KDTree,
    weights: Floats,
    centres: Floats,
    nearest: Integers,
    amounts: Floats,
    radius: float,
    step: waiting.Step,
) -> Floats:
    """A bell that reaches no node goes to the nearest."""
    values, is_spread = np.zeros_like(weights), np.zeros(len(amounts), dtype=bool)
    if radius:
        reached = tree.query_ball_point(
            centres[:: len(centres) // 100 + 1], 4 * radius, return_length=True
        )
        count = _PAIRS_AT_ONCE // (int(reached.max()) + 1) + 1
        order = np.argsort(nearest, kind="stable")  # neighbours together, which is quicker
        for start in range(0, len(order), count):
            rows = order[start : start + count]
            pairs = KDTree(centres[rows]).sparse_distance_matrix(
                tree, 4 * radius, output_type="ndarray"
            )
            row, node, bells = pairs["i"], pairs["j"], np.exp(-((pairs["v"] / radius) ** 2))
            integrals = np.bincount(row, bells * weights[node], len(rows))
            is_spread[rows] = integrals > 0
            values += np.bincount(node, bells * amounts[rows][row] / integrals[row], len(values))
            step.done = start / len(order)
    return values + np.bincount(nearest[~is_spread], amounts[~is_spread], len(values)) / weights


def from_samples(field: Samples, mesh: Mesh, signed: bool) -> Found:
    """Linear between the samples, and level beyond their hull."""
    path = field.samples
    table, crs = located(path, field, mesh, signed)
    with waiting.step(f"interpolating the samples of {path.name}"):
        empty = np.isnan(table.values)
        far = KDTree(mesh.points).query(table.coordinates)[0] > mesh.diameter / 2
        _require_some(path, used := ~empty & ~far)
        sites, index, repeated = _sites(table, used)
        means = np.bincount(index, table.values[used]) / np.bincount(index)
        values = interpolate(sites, means, mesh.points)
    fates = {
        "no value, left out": empty,
        "far outside, left out": far,
        "at the place of an earlier row, and averaged with it": repeated,
    }
    return Found(values, _notes(path, table, fates), crs, table.units)


def _sites(table: PointTable, used: Flags) -> tuple[Floats, Integers, Flags]:
    """The places of the used rows, sorted; each row's among them; and the rows that repeat one."""
    points = table.coordinates[used]
    as_complex = points @ np.array([1, 1j])[: points.shape[1]]
    _, first, index = np.unique(as_complex, return_index=True, return_inverse=True)
    repeated = used.copy()
    repeated[np.flatnonzero(used)[first]] = False
    return points[first], index, repeated


def _require_some(path: Path, used: Flags) -> None:
    if not used.any():
        raise InputError(
            f"{path}: no row with a value lies in or near the domain. Check the filter, that the "
            "coordinates are not swapped, and that `crs` fits them."
        )


def _notes(path: Path, table: PointTable, fates: dict[str, Flags]) -> list[str]:
    met = {fate: rows for fate, rows in fates.items() if rows.any()}
    return table.notes + [
        f"{path.name}: {f}: {table.labels.listing(rows)}" for f, rows in met.items()
    ]

"""Each zone's share of each node's ground.

Polygons are laid over the grounds exactly. Other zones are known only point by point, so the cells
near their borders are sampled. Ground that no zone claims is shared like the rest of its node's.
"""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.errors import InputError
from pollctl_fem.geometry import regions
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.scenario.files import Shape
from pollctl_fem.scenario.governing import Zones
from pollctl_fem.scenario.values import Group

# The sizes of Fibonacci lattices, from the finest on, and the most samples in all.
_LATTICES, _MOST_SAMPLES = (610, 377, 233, 144, 89, 55, 34, 21, 13), 2_000_000


def shares_of_grounds(
    zones: Zones,
    names: list[str],
    labels: Integers,
    shapes: dict[str, Any],
    overlap: bool,
    mesh: Mesh,
) -> Any:
    """A sparse matrix (zones, nodes), whose columns add up to 1."""
    from scipy import sparse

    size = (len(names), len(labels))
    own = sparse.csc_matrix((np.ones(size[1]), (labels, np.arange(size[1]))), size)
    if mesh.is_point:
        return own
    areas, found = ground_areas(mesh), sparse.csc_matrix(size)
    if shapes:
        exact = _of_polygons(list(shapes.values()), overlap, mesh).tocoo()
        found += sparse.csc_matrix((exact.data, (exact.row, exact.col)), size)
    if len(shapes) < len(names):
        is_near = np.zeros(size[1], dtype=bool)
        is_near[mesh.cells[np.ptp(labels[mesh.cells], axis=1) > 0]] = True
        if shapes:
            inside = np.asarray(found.sum(axis=0)).ravel() / areas
            is_near |= (inside > 0) & (inside < 1 - 1e-9)
        cells = mesh.cells[is_near[mesh.cells].any(axis=1)]
        points, weights = _samples(Mesh(mesh.points, cells))
        nodes = np.broadcast_to(cells[..., None], weights.shape)
        claims = _claims(zones, names, shapes, labels, cells, points, mesh)
        counts = (claims >= len(shapes)) & is_near[nodes]
        found += sparse.csc_matrix((weights[counts], (claims[counts], nodes[counts])), size)
    claimed = np.asarray(found.sum(axis=0)).ravel()
    is_claimed = claimed > 1e-9 * areas
    scaled = found @ sparse.diags(is_claimed / np.maximum(claimed, 1e-300))
    return (scaled + own @ sparse.diags(1.0 - is_claimed)).tocsc()


def ground_areas(mesh: Mesh) -> Floats:
    return np.bincount(mesh.cells.ravel(), _samples(mesh, count=1)[1].ravel())


def _of_polygons(shapes: list[Any], overlap: bool, mesh: Mesh) -> Any:
    """The areas. What polygons share goes to the first."""
    from pollctl_fem.geometry import dual

    if overlap:
        taken = shapes[0]
        for index, shape in enumerate(shapes[1:], 1):
            shapes[index], taken = shape.difference(taken), taken.union(shape)
    return dual.overlaps(np.array(shapes, dtype=object), mesh)


def _samples(mesh: Mesh, count: int = 0) -> tuple[Floats, Floats]:
    """Points in each corner of each cell, and their areas: (cells, corners, samples)."""
    count = count or next((n for n in _LATTICES if n * mesh.cells.size <= _MOST_SAMPLES), 13)
    along = (np.arange(count) + 0.5) / count
    if mesh.dim == 1:
        ends = mesh.points[mesh.cells]
        halves = (ends.mean(axis=1, keepdims=True) - ends)[:, :, None]
        points = ends[:, :, None] + along[:, None] * halves
        return points, np.broadcast_to(np.abs(halves[..., 0]) / count, points.shape[:-1])
    from pollctl_fem.geometry import dual

    rings = dual.corners(mesh).reshape(*mesh.cells.shape, 4, 1, 2)
    a, b, c, d = np.moveaxis(rings, 2, 0)
    u, v = along[:, None], along[np.arange(count) * round(0.618034 * count) % count, None]
    twist = a - b + c - d
    by_u, by_v = b - a + v * twist, d - a + u * twist
    areas = np.abs(by_u[..., 0] * by_v[..., 1] - by_u[..., 1] * by_v[..., 0]) / count
    return a + u * by_u + v * (d - a), areas


def _claims(
    zones: Zones,
    names: list[str],
    shapes: dict[str, Any],
    labels: Integers,
    cells: Integers,
    points: Floats,
    mesh: Mesh,
) -> Integers:
    """The zone of each sample, or −1."""
    claims = np.full(points.shape[:-1], -1)
    if shapes and claims.size:
        import shapely

        shapely.prepare(united := shapely.union_all(list(shapes.values())))
        claims[shapely.intersects_xy(united, *np.moveaxis(points, -1, 0))] = 0
    for index, name in list(enumerate(names))[len(shapes) :]:
        is_its, is_near = labels == index, np.zeros(len(labels), dtype=bool)
        is_near[cells[is_its[cells].any(axis=1)]] = True
        region = (zones.named or {}).get(name, Group(group=name))
        some = np.flatnonzero(is_near[cells].any(axis=1) | (region == "all"))
        if len(some):
            inside = _holds(region, is_its, cells[some], points[some], mesh)
            claims[some] = np.where(inside & (claims[some] < 0), index, claims[some])
    return claims


def _holds(region: Any, is_its: Flags, cells: Integers, points: Floats, mesh: Mesh) -> Flags:
    """In a shape that broadcasts to that of the samples. `is_its` marks the zone's own nodes."""
    probe, shape = replace(mesh, points=points.reshape(-1, mesh.dim)), points.shape[:-1]
    if isinstance(region, Group):
        return regions.marked_nodes(region, mesh, "", [])[cells].all(axis=1)[:, None, None]
    if isinstance(region, Shape):
        return regions.within(regions.shape_of(region, mesh, []), probe, margin=0).reshape(shape)
    if isinstance(region, str) or callable(getattr(region, "value", None)):
        with contextlib.suppress(InputError):  # a function that takes the nodes alone
            return regions.marked_nodes(region, probe, "", []).reshape(shape)
    return is_its[cells][..., None]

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

_SAMPLES = {1: 64, 2: 8}  # along each side of a corner, by dimension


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
    count = count or _SAMPLES[mesh.dim]
    along = (np.arange(count) + 0.5) / count
    if mesh.dim == 1:
        ends = mesh.points[mesh.cells]
        halves = (ends.mean(axis=1, keepdims=True) - ends)[:, :, None]
        points = ends[:, :, None] + along[:, None] * halves
        return points, np.broadcast_to(np.abs(halves[..., 0]) / count, points.shape[:-1])
    from pollctl_fem.geometry import dual

    rings = dual.corners(mesh).reshape(*mesh.cells.shape, 4, 1, 2)
    a, b, c, d = np.moveaxis(rings, 2, 0)
    # A lattice has each sample on a line of its own, so a border along the cells is met closely.
    u = ((np.arange(count**2) + 0.5) / count**2)[:, None]
    v = ((np.arange(count**2) * (3 * count + 3) % count**2 + 0.5) / count**2)[:, None]
    twist = a - b + c - d
    by_u, by_v = b - a + v * twist, d - a + u * twist
    areas = np.abs(by_u[..., 0] * by_v[..., 1] - by_u[..., 1] * by_v[..., 0]) / count**2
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
    if not claims.size:
        return claims
    probe = replace(mesh, points=points.reshape(-1, mesh.dim))
    if shapes:
        import shapely

        claims[
            shapely.intersects_xy(
                shapely.union_all(list(shapes.values())), *np.moveaxis(points, -1, 0)
            )
        ] = 0

    def at_corners(flags: Flags) -> Flags:
        return np.broadcast_to(flags[cells][..., None], claims.shape)

    for index, name in list(enumerate(names))[len(shapes) :]:
        region = (zones.named or {}).get(name, Group(group=name))
        inside = at_corners(labels == index)  # of a region that is known at the nodes alone
        if isinstance(region, Group):
            whole_cells = at_corners(regions.marked_nodes(region, mesh, "", [])).all(axis=1)
            inside = np.broadcast_to(whole_cells[:, None], claims.shape)
        elif isinstance(region, Shape):
            shape = regions.shape_of(region, mesh, [])
            inside = regions.within(shape, probe, margin=0).reshape(claims.shape)
        elif isinstance(region, str) or callable(getattr(region, "value", None)):
            with contextlib.suppress(InputError):  # a function that takes the nodes alone
                inside = regions.marked_nodes(region, probe, "", []).reshape(claims.shape)
        claims[inside & (claims < 0)] = index
    return claims

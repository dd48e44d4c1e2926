"""Read nodal fields at arbitrary points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.geometry.mesh import Mesh


@dataclass(frozen=True)
class Sampler:
    """Linear interpolation at fixed points. Outside the mesh it takes the nearest node."""

    nodes: Integers  # (points, dim + 1)
    weights: Floats
    inside: Flags

    def __call__(self, field: Floats) -> Floats:
        return (field[..., self.nodes] * self.weights).sum(axis=-1)


def holds(mesh: Mesh, points: Floats) -> Flags:
    """Which points lie in the domain. For many points this is far quicker than a sampler."""
    if mesh.dim == 1:
        return sampler(mesh, points).inside
    import shapely

    from pollctl_fem.geometry.dual import whole

    return shapely.intersects_xy(whole(mesh).buffer(1e-10 * mesh.diameter), *points.T)


def sampler(mesh: Mesh, points: Floats) -> Sampler:
    simplices = mesh.simplices()
    corners = mesh.points[simplices]
    centres = corners.mean(axis=1)
    to_local = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    reach = 1.001 * np.linalg.norm(corners - centres[:, None], axis=-1).max()

    nodes = KDTree(mesh.points).query(points)[1][:, None].repeat(mesh.dim + 1, axis=1)
    weights = np.full(nodes.shape, 1 / (mesh.dim + 1))
    inside = np.zeros(len(points), dtype=bool)
    tree, pending, tried = KDTree(centres), np.arange(len(points)), 0
    # Try the cells in order of distance, until none is near enough to hold the point.
    while len(pending) and tried < 1024:
        ranks = list(range(tried + 1, 2 * tried + 3))
        for candidates in tree.query(points[pending], ranks, distance_upper_bound=reach)[1].T:
            alive = (candidates < len(centres)) & ~inside[pending]
            which, cell = pending[alive], candidates[alive]
            local = np.einsum("pi,pij->pj", points[which] - corners[cell, 0], to_local[cell])
            shares = np.column_stack([1 - local.sum(axis=1), local])
            hit = shares.min(axis=1) > -1e-9
            nodes[which[hit]], weights[which[hit]] = simplices[cell[hit]], shares[hit].clip(0, 1)
            inside[which[hit]] = True
        pending, tried = pending[alive & ~inside[pending]], ranks[-1]
    return Sampler(nodes, weights / weights.sum(axis=1, keepdims=True), inside)

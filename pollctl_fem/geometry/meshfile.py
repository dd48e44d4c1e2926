"""Reduce a user's mesh to sound first-order cells of one kind."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pollctl_fem.arrays import Floats, Integers, place
from pollctl_fem.data.meshes import Content, read_content
from pollctl_fem.errors import InputError
from pollctl_fem.geometry.mesh import Mesh, oriented, turns


def read_mesh(path: Path, crs: str | None = None) -> Mesh:
    return sound_mesh(path, read_content(path), crs)


def sound_mesh(path: Path, content: Content, crs: str | None) -> Mesh:
    """`path` names the mesh in messages."""
    notes = []
    surfaces = _surfaces(path, content)
    points = _plane_points(path, content, surfaces)
    if any(block.type not in ("triangle", "quad") for block in surfaces):
        notes.append(f"{path.name}: higher-order cells were reduced to their corners")
    triangles, quads = (_corners(points, surfaces, *kind) for kind in (("tri", 3), ("quad", 4)))

    if len(quads) and (len(triangles) or (turns(points, quads) <= 0).any()):
        reason = "mixed cells" if len(triangles) else "some quadrilaterals are not convex"
        notes.append(f"{path.name}: {reason}, so {len(quads)} quadrilaterals were cut to triangles")
        triangles = np.vstack([triangles, _halves(points, quads)])
    cells = triangles if len(triangles) else quads

    corners = points[cells]
    flat = turns(points, cells).min(axis=1) <= 1e-13 * np.ptp(corners, axis=1).max(axis=1) ** 2
    if flat.any():
        raise InputError(
            f"{path}: the cell at {place(corners[flat.argmax()].mean(axis=0))} has no area or is "
            "tangled. Mesh the region again."
        )
    twin = _first_twins(points, np.unique(cells))
    if merged := np.count_nonzero(twin != np.arange(len(twin))):
        notes.append(f"{path.name}: {merged} nodes that coincide with others were merged")
    used, renumbered = np.unique(twin[cells], return_inverse=True)
    groups = {
        name: np.flatnonzero(np.isin(used, twin[np.concatenate([part.ravel() for part in parts])]))
        for name, parts in content.groups.items()
    }
    edge_groups = {}
    for name, parts in content.edge_groups.items():
        ends = np.vstack([part[:, :2] for part in parts])
        ends = twin[ends[((ends >= 0) & (ends < len(twin))).all(axis=1)]]
        edge_groups[name] = np.searchsorted(used, ends[np.isin(ends, used).all(axis=1)])
    cells = renumbered.reshape(cells.shape)
    return Mesh(points[used], cells, (), groups, _checked_crs(crs), tuple(notes), edge_groups)


def _first_twins(points: Floats, used: Integers) -> Integers:
    """For each node, the first one at its place. Left apart, they would be a wall to diffusion."""
    pairs = KDTree(points[used]).query_pairs(
        1e-10 * np.ptp(points[used], axis=0).max(), output_type="ndarray"
    )
    twin = np.arange(len(points))
    np.minimum.at(twin, used[pairs[:, 1]], used[pairs[:, 0]])
    return twin


def _checked_crs(crs: str | None) -> str | None:
    if crs is None:
        return None
    from pollctl_fem.geometry.projection import PLANE, require_projected

    return None if crs == PLANE else require_projected(crs)


def _surfaces(path: Path, content: Content) -> list:
    if solids := [block.type for block in content.blocks if block.dim == 3]:
        raise InputError(f"{path} is a 3D mesh ({solids[0]} cells). Give a 2D mesh in x and y.")
    surfaces = [block for block in content.blocks if block.type.startswith(("triangle", "quad"))]
    if not any(len(block.data) for block in surfaces):
        raise InputError(
            f"{path} has no triangles or quadrilaterals. Mesh it in 2D; if it has physical "
            "groups, Gmsh saves the surface only when that is in one too."
        )
    return surfaces


def _plane_points(path: Path, content: Content, surfaces: list) -> Floats:
    nodes = np.concatenate([block.data.ravel() for block in surfaces])
    points = np.asarray(content.points, dtype=float)
    if nodes.min() < 0 or nodes.max() >= len(points) or not np.isfinite(points[nodes]).all():
        raise InputError(f"{path} has cells with missing or infinite nodes. Export it again.")
    extent = np.ptp(points[nodes], axis=0)
    if len(extent) == 3 and extent[2] > 1e-9 * extent.max():
        raise InputError(
            f"{path} is tilted or curved: z varies by {extent[2]:.3g}. Give a mesh in the xy plane."
        )
    return points[:, :2]


def _corners(points: Floats, surfaces: list, prefix: str, count: int) -> Integers:
    """The cells of one kind, each once: Gmsh 2.2 repeats a cell for every group that it is in."""
    blocks = [block.data[:, :count] for block in surfaces if block.type.startswith(prefix)]
    cells = np.vstack([np.empty((0, count)), *blocks]).astype(np.int64)
    first = np.unique(np.sort(cells), axis=0, return_index=True)[1]
    return oriented(points, cells[np.sort(first)])


def _halves(points: Floats, quads: Integers) -> Integers:
    """Cut each quadrilateral from its widest corner, which keeps both halves inside it."""
    corners = points[quads] @ np.array([1, 1j])
    ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    widest = (np.angle(behind * ahead.conj()) % (2 * np.pi)).argmax(axis=1)
    order = (widest[:, None] + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(quads, order, axis=1).reshape(-1, 3)

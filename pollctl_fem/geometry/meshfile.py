"""Reduce a user's mesh to sound first-order cells of one kind."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pollctl_fem import waiting
from pollctl_fem.arrays import Floats, Integers, place
from pollctl_fem.data.meshes import Content
from pollctl_fem.data.msh import read_msh
from pollctl_fem.data.xdmf import read_xdmf
from pollctl_fem.errors import InputError
from pollctl_fem.geometry import fitting
from pollctl_fem.geometry.mesh import Mesh, oriented, turns
from pollctl_fem.scenario.text import read_start


def read_mesh(path: Path, crs: str | None = None, tags: Sequence[str] | None = None) -> Mesh:
    start = read_start(path)
    with waiting.step(f"reading {path.name}"):
        if b"<Xdmf" in start:
            return sound_mesh(path, read_xdmf(path, tags), crs)
        if b"$MeshFormat" not in start:
            raise InputError(
                f"{path} is neither a mesh in Gmsh's format 2 or later, nor XDMF. Convert it to "
                "one of them; for a file of shapes, the key is domain.outline."
            )
        if tags:
            raise InputError(f"{path} is a Gmsh file, with no arrays of tags. Remove domain.tags.")
        return sound_mesh(path, read_msh(path), crs)


def sound_mesh(path: Path, content: Content, crs: str | None) -> Mesh:
    """`path` names the mesh in messages."""
    notes = list(content.notes)
    surfaces = _surfaces(path, content)
    points = _plane_points(path, content, surfaces)
    if any(block.type not in ("triangle", "quad") for block in surfaces):
        notes.append("higher-order cells were reduced to their corners")
    blocks = [_corners(surfaces, *kind) for kind in (("tri", 3), ("quad", 4))]
    twin = fitting.first_twins(points, blocks)
    triangles, quads = (oriented(points, _each_once(twin[cells])) for cells in blocks)

    if len(quads) and (len(triangles) or (turns(points, quads) <= 0).any()):
        reason = "mixed cells" if len(triangles) else "some quadrilaterals are not convex"
        notes.append(f"{reason}, so {len(quads)} quadrilaterals were cut to triangles")
        triangles = np.vstack([triangles, _halves(points, quads)])
    cells = triangles if len(triangles) else quads

    corners = points[cells]
    flat = turns(points, cells).min(axis=1) <= 1e-13 * np.ptp(corners, axis=1).max(axis=1) ** 2
    if flat.any():
        raise InputError(
            f"{path}: the cell at {place(corners[flat.argmax()].mean(axis=0))} has no area or is "
            "tangled. Mesh the region again."
        )
    if merged := np.count_nonzero(twin != np.arange(len(twin))):
        notes.append(f"{merged} nodes that coincide with others were merged")
    used, renumbered = np.unique(cells, return_inverse=True)
    groups = {}
    for name, parts in content.groups.items():
        members = twin[np.concatenate([part.ravel() for part in parts])]
        groups[name] = np.flatnonzero(np.isin(used, members))
    edge_groups = {}
    for name, parts in content.edge_groups.items():
        ends = np.vstack([part[:, :2] for part in parts])
        ends = twin[ends[((ends >= 0) & (ends < len(twin))).all(axis=1)]]
        edge_groups[name] = np.searchsorted(used, ends[np.isin(ends, used).all(axis=1)])
    cells = renumbered.reshape(cells.shape)
    mesh = Mesh(points[used], cells, groups=groups, edge_groups=edge_groups, doubts=content.doubts)
    notes = [f"{path.name}: {note}" for note in notes + fitting.require_fitting(path, mesh)]
    if crs is not None:
        from pollctl_fem.geometry import projection

        if crs != projection.PLANE:
            mesh = replace(mesh, projection=projection.require_projected(crs))
            notes += projection.require_plausible(mesh.points, path, crs)
    return replace(mesh, notes=tuple(notes))


def _surfaces(path: Path, content: Content) -> list:
    if any(block.dim == 3 for block in content.blocks):
        raise InputError(f"{path} is a 3D mesh. Give a 2D mesh in x and y.")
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


def _corners(surfaces: list, prefix: str, count: int) -> Integers:
    """The cells of one kind."""
    blocks = [block.data[:, :count] for block in surfaces if block.type.startswith(prefix)]
    return np.vstack([np.empty((0, count)), *blocks]).astype(np.int64)


def _each_once(cells: Integers) -> Integers:
    """Gmsh 2.2 repeats a cell for every group that it is in."""
    first = np.unique(np.sort(cells), axis=0, return_index=True)[1]
    return cells[np.sort(first)]


def _halves(points: Floats, quads: Integers) -> Integers:
    """Cut each quadrilateral from its widest corner, which keeps both halves inside it."""
    corners = points[quads] @ np.array([1, 1j])
    ahead, behind = (np.roll(corners, shift, axis=1) - corners for shift in (-1, 1))
    widest = (np.angle(behind * ahead.conj()) % (2 * np.pi)).argmax(axis=1)
    order = (widest[:, None] + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(quads, order, axis=1).reshape(-1, 3)

"""Whether the pieces of a user's mesh fit together. Where they do not, an edge is a wall."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pollctl_fem.arrays import Floats, Integers, place
from pollctl_fem.errors import InputError
from pollctl_fem.geometry.mesh import Mesh, edge_keys
from pollctl_fem.geometry.sampling import sampler

# As shares of the length of an edge:
_SAME_PLACE = 1e-4  # two nodes this close are one, which was rounded in two ways
_TOUCHING = 2e-3  # a border this close to another cell touches it
_NARROW = 0.05  # and one this close may have been meant to
_REMEDY = (
    "Mesh the surfaces together, so that they share their curves: in Gmsh, with BooleanFragments "
    "or Coherence."
)


def first_twins(points: Floats, blocks: list[Integers]) -> Integers:
    """For each node, the first one at its place. `blocks` has the cells, of any kinds."""
    shortest = np.full(len(points), np.inf)
    for cells in blocks:
        lengths = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=-1)
        np.minimum.at(shortest, cells, lengths.min(axis=1, keepdims=True))
    used = np.flatnonzero(np.isfinite(shortest))
    reach = np.maximum(_SAME_PLACE * shortest[used], 1e-10 * np.ptp(points[used], axis=0).max())
    tree, twin = KDTree(points[used]), np.arange(len(points))
    near = np.flatnonzero(tree.query(points[used], 2)[0][:, 1] <= reach)
    for node, others in zip(
        near, tree.query_ball_point(points[used[near]], reach[near]), strict=True
    ):
        distances = np.linalg.norm(points[used[others]] - points[used[node]], axis=1)
        twin[used[node]] = used[others][distances <= reach[others]].min()
    return twin[twin]


def require_fitting(path: Path, mesh: Mesh) -> list[str]:
    """Refuse cells that overlap or touch without sharing nodes. Returns notes on lesser doubts."""
    edges = mesh.edges().reshape(-1, 2)
    keys = np.sort(edges[:, 0].astype(np.int64) * 2**31 + edges[:, 1])
    if len(twice := keys[1:][np.diff(keys) == 0]):  # two cells lie on one side of an edge
        middle = mesh.points[list(divmod(twice[0], 2**31))].mean(axis=0)
        raise InputError(
            f"{path}: cells overlap at {place(middle)}, since the mesh is folded there, or a "
            "surface was meshed twice. Mesh the region again."
        )
    if len(touching := _facing_cells(mesh, _TOUCHING)):
        raise InputError(
            f"{path}: its pieces are not joined, as at {place(touching[0])}. They touch or overlap "
            f"along {len(touching):,} edge(s) whose nodes do not match, which nothing could cross. "
            f"{_REMEDY}"
        )
    notes = []
    if len(narrow := _facing_cells(mesh, _NARROW)):
        notes.append(
            f"{len(narrow):,} edge(s) face a gap that is far narrower than a cell, as at "
            f"{place(narrow[0])}, and nothing crosses it"
        )
    if (pieces := _count_pieces(mesh)) > 1:
        notes.append(f"it has {pieces:,} pieces that share no edge")
    return notes


def _facing_cells(mesh: Mesh, distance: float) -> Floats:
    """The middles of those edges of the border that have a cell just beyond them."""
    ends = mesh.points[mesh.directed_boundary()]
    middles, outward = ends.mean(axis=1), (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
    return middles[sampler(mesh, middles + distance * outward).inside]


def _count_pieces(mesh: Mesh) -> int:
    keys = edge_keys(mesh.edges()).ravel()
    order = np.argsort(keys)
    shared, cells = np.flatnonzero(np.diff(keys[order]) == 0), order // mesh.cells.shape[1]
    links = (np.ones(len(shared)), (cells[shared], cells[shared + 1]))
    return connected_components(sparse.coo_matrix(links, (len(mesh.cells),) * 2), directed=False)[0]

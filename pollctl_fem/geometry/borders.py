"""The pieces of a domain's border, and the sides that a periodic domain joins."""

from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Flags, Integers
from pollctl_fem.errors import InputError, suggest
from pollctl_fem.geometry.mesh import Mesh, edge_keys
from pollctl_fem.geometry.regions import describe_extent, marked_nodes
from pollctl_fem.scenario.declaration import Border
from pollctl_fem.scenario.values import Group


def masters(mesh: Mesh) -> Integers:
    """For each node, the one whose value it has: itself, or its twin on the opposite side."""
    nodes = np.arange(len(mesh.points))
    if mesh.periodic:
        grid = nodes.reshape([len(axis) for axis in reversed(mesh.axes)]).T
        for axis in mesh.periodic:
            along = grid.swapaxes(0, axis)
            along[-1] = along[0]
    return nodes


def pieces(borders: Sequence[Border], mesh: Mesh) -> tuple[list[Integers], list[str]]:
    """The edges of each piece, which in 1D are end points, and notes on them.

    An edge belongs to the first piece that selects it.
    """
    edges = _outer_edges(mesh)
    is_taken, found, notes = np.zeros(len(edges), dtype=bool), [], []
    for border in borders:
        if not len(edges):
            raise InputError(f"{border.key}: domain.periodic leaves no border. Remove one of them.")
        selected = np.ones(len(edges), dtype=bool)
        if isinstance(border.on, Group):
            tagged = _tagged(str(border.on.group), mesh, border.key)
            selected = np.isin(edge_keys(edges), tagged)
            if inner := len(tagged) - selected.sum():
                notes.append(f"{border.key}: {inner} edges of its group are not on the border")
        elif border.on is not None:
            selected = _within(border, edges, mesh, notes)
        if not selected.any():
            raise InputError(
                f"{border.key}.on selects no edge of the border. The mesh spans "
                f"{describe_extent(mesh)}; leave room for round-off, as in x < 0.001."
            )
        if not (selected & ~is_taken).any():
            raise InputError(
                f"{border.key} selects no edge that an earlier piece has not taken. Put it first."
            )
        found.append(edges[selected & ~is_taken])
        is_taken |= selected
    return found, notes


def _outer_edges(mesh: Mesh) -> Integers:
    edges = mesh.boundary()
    for axis in mesh.periodic:
        places = mesh.points[edges, axis]
        is_joined = np.isin(places[:, 0], mesh.axes[axis][[0, -1]]) & (
            places[:, 0] == places[:, -1]
        )
        edges = edges[~is_joined]
    return edges


def _tagged(name: str, mesh: Mesh, key: str) -> Integers:
    if name not in mesh.edge_groups:
        if 1 in mesh.doubts:
            raise InputError(f"{key}.on: {mesh.doubts[1]}")
        raise InputError(
            f"{key}.on: the mesh has no tagged edges (a physical curve) called {name!r}. "
            f"{suggest(name, mesh.edge_groups)}"
        )
    return np.unique(edge_keys(mesh.edge_groups[name]))


def _within(border: Border, edges: Integers, mesh: Mesh, notes: list[str]) -> Flags:
    """The edges with both ends in the region, and for a condition also those with the middle."""
    key = f"{border.key}.on"
    selected = marked_nodes(border.on, mesh, key, notes)[edges].all(axis=1)
    if isinstance(border.on, str):
        selected |= marked_nodes(
            border.on, Mesh(mesh.points[edges].mean(axis=1), edges), key, notes
        )
    return selected

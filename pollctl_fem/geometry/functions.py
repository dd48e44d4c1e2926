"""Meshes and fields that come from Python: a function f(x), or the cells of a DOLFINx object."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers, place
from pollctl_fem.errors import InputError
from pollctl_fem.geometry.mesh import Mesh, turns
from pollctl_fem.scenario.objects import FromPython


@dataclass(frozen=True)
class Cells:
    """A DOLFINx mesh, or a function on one, cell by cell and in any order."""

    corners: Floats  # (cells, corners, 3), around each cell
    values: Floats  # (cells, corners)
    vertices: int  # how many DOLFINx counts
    curved: bool

    def numbered(self) -> tuple[Floats, Integers]:
        """The distinct points, with x varying fastest, and each cell's corners among them."""
        zyx, index = np.unique(
            self.corners.reshape(-1, 3)[:, ::-1] + 0.0, axis=0, return_inverse=True
        )
        return np.ascontiguousarray(zyx[:, ::-1]), index.reshape(self.values.shape)


def at_nodes(source: FromPython, mesh: Mesh) -> tuple[Floats, list[str]]:
    """The field at the mesh's nodes, and notes on it."""
    if isinstance(source.value, Cells):
        field, notes = _interpolated(source.value, mesh)
        field[np.abs(field) < 1e-14 * np.abs(field).max()] = 0  # round-off, which may be negative
        return field, notes
    x = np.zeros((3, len(mesh.points)))
    x[: mesh.dim] = mesh.points.T
    usage = "It gets x[0] and x[1], each an array of all the nodes, as in DOLFINx's interpolate."
    try:
        values: Any = np.asarray(source.value(x))
    except Exception as error:
        raise InputError(f"{source.name} fails with {error!r}. {usage}") from error
    if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise InputError(
            f"{source.name} returned {values.dtype} of shape {values.shape}, and must return one "
            f"real value per point. {usage}"
        )
    return np.zeros(x.shape[1]) + values.ravel(), []


def fingerprint(source: FromPython, mesh: Mesh, is_mesh: bool) -> str:
    """A number that changes with the field or the mesh, and not with its round-off."""
    values = np.append(mesh.points, mesh.cells) if is_mesh else at_nodes(source, mesh)[0]
    return f"from Python, of fingerprint {values @ (2 + np.cos(np.arange(len(values)))):.11g}"


def _interpolated(cells: Cells, mesh: Mesh) -> tuple[Floats, list[str]]:
    from scipy.spatial import KDTree

    from pollctl_fem.geometry.sampling import sampler

    points, numbers = cells.numbered()
    own = Mesh(points[:, : 1 if numbers.shape[1] == 2 else 2], numbers)
    if own.dim != mesh.dim:
        raise InputError(
            f"the Function is {own.dim}D, and the domain {mesh.dim}D. Make them alike."
        )
    notes = []
    values = _vertex_values(own, cells.values)
    if np.abs(values[numbers] - cells.values).max() > 1e-9 * np.abs(values).max():
        notes.append("the Function is not continuous, so each vertex has the mean of its cells")

    distance, nearest = KDTree(own.points).query(mesh.points)
    if distance.max() <= 1e-10 * mesh.diameter:
        return values[nearest], notes
    sample = sampler(own, mesh.points)
    if not sample.inside.all():
        raise InputError(
            f"the Function's mesh does not reach {place(mesh.points[sample.inside.argmin()])}. "
            "Give that mesh as domain.mesh, or a Function that covers the domain."
        )
    notes.append("the Function has another mesh, and is taken as linear between its vertices")
    return sample(values), notes


def _vertex_values(mesh: Mesh, corner_values: Floats) -> Floats:
    """The mean around each vertex, weighted by the cells' sizes, which keeps the integral."""
    if mesh.dim == 1:
        sizes = np.ptp(mesh.points[mesh.cells], axis=1).repeat(2, axis=1)
    else:
        sizes = np.abs(turns(mesh.points, mesh.cells))
    nodes = mesh.cells.ravel()
    return np.bincount(nodes, (sizes * corner_values).ravel()) / np.bincount(nodes, sizes.ravel())

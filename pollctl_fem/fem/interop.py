"""DOLFINx's meshes and functions, on the way in and out.

On the way in they become plain arrays on every rank, in an order that depends on their
coordinates alone. So the results do not depend on how DOLFINx spread them over the ranks.
"""

from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import dolfinx
from pollctl_fem.geometry.functions import Cells
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.parallel import MPI, Comm
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.objects import FromPython, is_dolfinx
from pollctl_fem.scenario.scenario import Scenario

_CORNERS = {"interval": [0, 1], "triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}


def gathered(scenario: Scenario, comm: Comm) -> Scenario:
    """The scenario with arrays in place of DOLFINx's objects. Collective."""
    changes = {}
    for key, held in inputs.objects(scenario).items():
        if held.value is None:
            raise InputError(
                f"{key} came from Python ({held.name}), and a scenario file keeps only its name. "
                f'Give it again, as in Scenario.load(..., {{"{key}": ...}}), or set another value.'
            )
        if (plain := as_arrays(held.value, key, comm)) is not held.value:
            changes[key] = plain
    return scenario.replace(changes) if changes else scenario


def as_arrays(value: Any, key: str, comm: Comm) -> Any:
    """A DOLFINx mesh or function in a form that needs no other rank; anything else as it is."""
    if is_dolfinx(value, "Mesh"):
        return FromPython("a DOLFINx mesh", _cells(value, None, key, comm))
    if is_dolfinx(value, "Function"):
        if value.ufl_shape != ():
            raise InputError(
                f"{key} must be a scalar Function, not one of shape {value.ufl_shape}."
            )
        cells = _cells(value.function_space.mesh, value, key, comm)
        return FromPython(FromPython.of(value).name, cells)
    return value


def _cells(mesh: Any, function: Any, key: str, comm: Comm) -> Cells:
    """The corners of every cell, and the function's values there."""
    kind = compat.cell_name(mesh)
    if kind not in _CORNERS:
        raise InputError(f"{key}: its mesh has {kind} cells. Give a mesh in one or two dimensions.")
    theirs, ours = mesh.comm.Get_group(), comm.Get_group()
    within = MPI.UNDEFINED not in MPI.Group.Translate_ranks(theirs, range(theirs.size), ours)
    theirs.Free()
    ours.Free()
    if not within:
        raise InputError(
            f"{key}: its mesh is spread over ranks that comm= does not have. Make it on that "
            "communicator, or on MPI.COMM_SELF."
        )
    own, corners = mesh.topology.index_map(mesh.topology.dim).size_local, _CORNERS[kind]
    nodes = compat.geometry_nodes(mesh)[:own]
    table = np.zeros((own, len(corners), 4))  # x, y, z and the value
    table[..., :3] = mesh.geometry.x[nodes[:, corners]]
    if function is not None:
        function.x.scatter_forward()
        broken = dolfinx.fem.Function(compat.lagrange_space(mesh, "DG"))
        broken.interpolate(function)
        dofs = compat.as_rows(broken.function_space.dofmap.list)[:own]
        table[..., 3] = broken.x.array[dofs[:, corners]]
    table = np.concatenate(mesh.comm.allgather(table))
    curved = mesh.comm.allreduce(own > 0 and nodes.shape[1] > len(corners), MPI.LOR)
    return Cells(table[..., :3], table[..., 3], mesh.topology.index_map(0).size_global, curved)


class Exporter:
    """Makes DOLFINx functions of whole fields, all in one space. Collective."""

    def __init__(self, scenario: Scenario, mesh: Mesh | None, comm: Comm) -> None:
        """`mesh` is that of the solve, on rank 0."""
        from scipy.spatial import KDTree

        points, corners = comm.bcast((mesh.points, mesh.cells.shape[1]) if mesh else None)
        theirs = getattr(scenario.domain.mesh, "value", None)
        if not is_dolfinx(theirs, "Mesh"):
            cells = mesh.cells if mesh else np.empty((0, corners), dtype=np.int64)
            theirs = compat.create_mesh(comm, points if mesh else points[:0], cells)
        self._space = compat.lagrange_space(theirs)
        places = self._space.tabulate_dof_coordinates()[:, : points.shape[1]]
        self._nodes = KDTree(points).query(places)[1]

    def function(self, name: str, field: Floats) -> Any:
        function = dolfinx.fem.Function(self._space, name=name)
        function.x.array[:] = field[self._nodes]
        return function

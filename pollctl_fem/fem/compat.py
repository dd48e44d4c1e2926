"""The FEniCSx stack, imported in a safe order, and all that differs between its versions."""

import ctypes
import functools
import inspect
import os
import signal
import threading
from importlib import import_module
from typing import Any

import numpy as np

from pollctl_fem import libraries
from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import PollctlError
from pollctl_fem.geometry.mesh import CELL_NAMES
from pollctl_fem.model.symbols import element
from pollctl_fem.parallel import MPI, Comm

import_module("h5py")  # first, so that it needs no help to find its own HDF5
with libraries.explain_missing_dolfinx():
    import dolfinx
    import dolfinx.fem.petsc
    import ufl
    from petsc4py import PETSc

# PETSc takes these for crashes. Give them back to Python.
if threading.current_thread() is threading.main_thread():
    for _number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGHUP):
        if (_handler := signal.getsignal(_number)) is not None:
            signal.signal(_number, _handler)

if np.dtype(PETSc.ScalarType) != np.float64:
    raise PollctlError(
        f"PETSc ({os.environ.get('PETSC_DIR', 'this build')}) computes in "
        f"{np.dtype(PETSc.ScalarType)}. Use a DOLFINx built for real, double-precision scalars."
    )


def create_mesh(comm: Comm, points: Floats, cells: Integers, ranks: Integers | None = None) -> Any:
    """A DOLFINx mesh, from the points and the counter-clockwise cells that this rank gives.

    The graph partitioner spreads the cells, unless `ranks` says where each one goes.
    """
    cell = CELL_NAMES[cells.shape[1]]
    ordered = np.ascontiguousarray(cells[:, [0, 1, 3, 2]] if cell == "quadrilateral" else cells)
    # FFCx 0.5 fills in a missing variant as it compiles, which changes later forms' cache keys.
    domain = ufl.Mesh(element(cell, points.shape[1:], variant="equispaced"))
    create = dolfinx.mesh.create_mesh
    name = "e" if _takes(create, "e") else "domain"
    arguments = {"cells": ordered, "x": np.ascontiguousarray(points), name: domain}
    if ranks is not None:
        lists = dolfinx.cpp.graph.AdjacencyList_int32(ranks.astype(np.int32)[:, None])
        arguments["partitioner"] = lambda *_: lists
    return create(comm, **arguments)


def lagrange_space(mesh: Any, family: str = "Lagrange", degree: int = 1) -> Any:
    build = getattr(dolfinx.fem, "functionspace", None) or dolfinx.fem.FunctionSpace
    if family == "DG" and cell_name(mesh) == "quadrilateral":  # an older UFL warns otherwise
        family = "DQ"
    return build(mesh, (family, degree))


def cell_name(mesh: Any) -> str:
    return mesh.topology.cell_type.name


def as_rows(lists: Any) -> Integers:
    """A dofmap as an array with a row for each cell."""
    if hasattr(lists, "array"):  # before 0.7
        return np.reshape(lists.array, (lists.num_nodes, -1 if lists.num_nodes else 4))
    return np.asarray(lists)


def geometry_nodes(mesh: Any) -> Integers:
    """The points of each cell, its vertices first."""
    geometry = mesh.geometry
    has_several = hasattr(geometry, "dofmaps") and not callable(geometry.dofmaps)
    return as_rows(geometry.dofmaps[0] if has_several else geometry.dofmap)


def function_space(points: Floats, cells: Integers) -> tuple[Any, Integers]:
    """The first-order space on a mesh of this process alone, and the point of each of its dofs."""
    mesh = create_mesh(MPI.COMM_SELF, points, cells)
    space = lagrange_space(mesh)
    point_of_dof = np.empty(len(points), dtype=np.int64)
    point_of_node = np.asarray(mesh.geometry.input_global_indices)
    point_of_dof[as_rows(space.dofmap.list)] = point_of_node[geometry_nodes(mesh)]
    return space, point_of_dof


def build_form(form: Any, options: dict[str, Any]) -> None:
    """Compile a form into the options' cache, on this rank alone."""
    if _takes(dolfinx.fem.form, "jit_options"):
        scalar = np.float64 if hasattr(dolfinx.fem, "compile_form") else "double"  # from 0.8 on
        settings = {"jit_options": options, "form_compiler_options": {"scalar_type": scalar}}
    else:
        settings = {"jit_params": options, "form_compiler_params": {"scalar_type": "double"}}
    dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, **settings)


def compile_form(form: Any, options: dict[str, Any]) -> Any:
    name = "jit_options" if _takes(dolfinx.fem.form, "jit_options") else "jit_params"
    return dolfinx.fem.form(form, **{name: options})


def _takes(function: Any, argument: str) -> bool:
    return argument in inspect.signature(function).parameters


@functools.cache
def petsc_function(name: str) -> int:
    """Its address, for our C: an installed PETSc may have no headers."""
    return ctypes.cast(ctypes.CDLL(PETSc.__file__)[name], ctypes.c_void_p).value or 0


def nested_dissection() -> str:
    """PETSc's name for the best such ordering that it has."""
    return "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"


def versions() -> dict[str, str]:
    return {
        "dolfinx": dolfinx.__version__,
        "ufl": ufl.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
    }

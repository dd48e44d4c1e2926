"""The FEniCSx stack, imported in a safe order, and all that differs between its versions."""

import inspect
import os
import signal
import threading
from typing import Any

import numpy as np

from pollctl_fem import libraries
from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import PollctlError
from pollctl_fem.geometry.mesh import CELL_NAMES
from pollctl_fem.parallel import MPI

libraries.h5py()  # first, so that a user's later `import h5py` finds a working one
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


def element(cell: str, shape: tuple[int, ...] = ()) -> Any:
    """The first-order Lagrange element."""
    if hasattr(ufl, "FiniteElement"):  # before 0.8
        kind, size = (ufl.VectorElement, {"dim": shape[0]}) if shape else (ufl.FiniteElement, {})
        return kind("Lagrange", ufl.Cell(cell), 1, **size)
    import basix.ufl

    return basix.ufl.element("Lagrange", cell, 1, shape=shape or None)


def vertex_rule(domain: Any, cell: str) -> Any:
    """The measure whose quadrature points are the vertices."""
    rule = "vertex" if cell == "triangle" else "GLL"  # 0.5 has "vertex" on triangles only
    return ufl.Measure("dx", domain, metadata={"quadrature_rule": rule, "quadrature_degree": 1})


def function_space(points: Floats, cells: Integers) -> tuple[Any, Integers]:
    """The first-order space on a mesh of this process alone, and the point of each of its dofs."""
    cell = CELL_NAMES[cells.shape[1]]
    ordered = np.ascontiguousarray(cells[:, [0, 1, 3, 2]] if cell == "quadrilateral" else cells)
    domain = ufl.Mesh(element(cell, points.shape[1:]))
    create = dolfinx.mesh.create_mesh
    name = "e" if "e" in inspect.signature(create).parameters else "domain"
    mesh = create(MPI.COMM_SELF, cells=ordered, x=points, **{name: domain})
    build = getattr(dolfinx.fem, "functionspace", None) or dolfinx.fem.FunctionSpace
    space = build(mesh, ("Lagrange", 1))

    geometry = mesh.geometry
    nodes = (
        geometry.dofmaps[0]
        if hasattr(geometry, "dofmaps") and not callable(geometry.dofmaps)
        else geometry.dofmap
    )
    dofs, nodes = (np.ravel(getattr(lists, "array", lists)) for lists in (space.dofmap.list, nodes))
    point_of_dof = np.empty(len(points), dtype=np.int64)
    point_of_dof[dofs] = np.asarray(geometry.input_global_indices)[nodes]
    return space, point_of_dof


def compile_form(form: Any, options: dict[str, Any]) -> Any:
    known = inspect.signature(dolfinx.fem.form).parameters
    return dolfinx.fem.form(
        form, **{"jit_options" if "jit_options" in known else "jit_params": options}
    )


def versions() -> dict[str, str]:
    return {
        "dolfinx": dolfinx.__version__,
        "ufl": ufl.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
    }

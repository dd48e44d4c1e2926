"""Assemble the lumped mass and the stiffness with DOLFINx.

Each rank assembles on the patch of cells around its own nodes, which completes their rows
without communication, and lets the solver choose which nodes a rank owns.
"""

import logging
import platform
import sysconfig
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import PETSc, dolfinx, ufl
from pollctl_fem.fem.native import cache, compiler
from pollctl_fem.geometry.mesh import CELL_NAMES
from pollctl_fem.model import forms as model
from pollctl_fem.model.symbols import vertex_rule


@dataclass(frozen=True)
class Patch:
    """The cells that touch a rank's nodes."""

    points: Floats
    cells: Integers
    owned: Integers  # which of the points are the rank's nodes, in its order
    positions: Integers  # of each point, when the ranks' nodes are laid end to end


@dataclass(frozen=True)
class Rows:
    """A rank's rows of a sparse matrix, in CSR form. Columns are positions."""

    starts: Integers
    columns: Integers
    values: Floats


def assemble(patch: Patch) -> tuple[Floats, Rows]:
    """The weights of the rank's nodes, and its rows of the stiffness matrix."""
    if len(patch.owned) == 0:
        return np.empty(0), Rows(np.zeros(1, dtype=np.int64), patch.owned, np.empty(0))
    cell = CELL_NAMES[patch.cells.shape[1]]
    space, point_of_dof = compat.function_space(patch.points, patch.cells)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = vertex_rule(space.mesh.ufl_domain(), cell)
    mass, stiffness = compile_forms([model.mass(v, dx), model.stiffness(u, v)])

    matrix = dolfinx.fem.petsc.assemble_matrix(stiffness)
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    matrix.destroy()

    rows = np.argsort(point_of_dof)[patch.owned]
    lengths = np.diff(starts)[rows]
    own_starts = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.arange(own_starts[-1]) + np.repeat(starts[rows] - own_starts[:-1], lengths)
    positions = patch.positions[point_of_dof].astype(PETSc.IntType)
    weights = dolfinx.fem.assemble_vector(mass).array[rows]
    return weights, Rows(own_starts, positions[columns[entries]], values[entries])


def compile_forms(forms: list[Any]) -> list[Any]:
    """Compile through our cache. FFCx's own keeps a lock that a killed run leaves behind."""

    def load(folder: Path) -> list[Any]:
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}
        return [compat.compile_form(form, options) for form in forms]

    def build(folder: Path) -> None:
        compiler.command()
        quiet = logging.root.manager.disable
        logging.disable(logging.INFO)  # an older FFCx prints every step of the build
        try:
            load(folder)
        finally:
            logging.disable(quiet)

    stack = [dolfinx.__version__, dolfinx.__file__, ufl.__version__, platform.libc_ver()]
    identity = [stack, sysconfig.get_config_var("EXT_SUFFIX"), [f.signature() for f in forms]]
    return load(cache.entry("forms", repr(identity), build))

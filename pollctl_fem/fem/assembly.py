"""A distributed DOLFINx mesh, on which forms are assembled cell by cell.

The forms take the broken first-order space, so that each cell keeps its own small matrix.
transport/monotone.py can then rearrange those, before the `Space` adds them up.
"""

import logging
import platform
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import dolfinx, ufl
from pollctl_fem.geometry.mesh import CELL_NAMES, edge_keys
from pollctl_fem.model.symbols import vertex_rule
from pollctl_fem.native import cache, compiler
from pollctl_fem.parallel import root_first

# The corners of each facet of a cell, in DOLFINx's order, by the number of its corners.
_FACETS = {2: [[0], [1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


class Assembler:
    """Arrays are over this rank's cells, and their corners in DOLFINx's order. Collective."""

    def __init__(self, mesh: Any) -> None:
        self.mesh, self._space = mesh, compat.lagrange_space(mesh, "DG")
        self.trial, self.test = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.dim = mesh.topology.dim
        own = mesh.topology.index_map(self.dim).size_local
        self._dofs = compat.as_rows(self._space.dofmap.list)[:own]
        self._geometry = compat.geometry_nodes(mesh)[:own]
        self.dx = vertex_rule(mesh.ufl_domain(), compat.cell_name(mesh))
        corners = {name: count for count, name in CELL_NAMES.items()}[compat.cell_name(mesh)]
        numbers = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
        self.nodes: Integers = numbers[self._geometry].reshape(own, corners)  # as the mesh has them

    @property
    def corners(self) -> Floats:
        """Their coordinates."""
        return self.mesh.geometry.x[self._geometry, : self.dim].reshape(*self.nodes.shape, self.dim)

    def function(self, values: Floats | float = 0.0) -> Any:
        """A coefficient with these values at the corners."""
        function = dolfinx.fem.Function(self._space)
        self.fill(function, values)
        return function

    def fill(self, function: Any, values: Floats | float) -> None:
        function.x.array[self._dofs.ravel()] = np.ravel(values)

    def ds(self, edges: Integers) -> Any:
        """The measure of some edges of the border, given by the nodes at their ends."""
        topology = self.mesh.topology
        topology.create_entities(self.dim - 1)
        topology.create_connectivity(self.dim - 1, self.dim)
        topology.create_connectivity(self.dim, self.dim - 1)
        facets = topology.connectivity(self.dim, self.dim - 1).array[: self.nodes.size]
        keys = edge_keys(self.nodes[:, _FACETS[self.nodes.shape[1]]]).ravel()
        chosen = np.unique(facets[np.isin(keys, edge_keys(edges))]).astype(np.int32)
        tags = dolfinx.mesh.meshtags(self.mesh, self.dim - 1, chosen, np.ones_like(chosen))
        return ufl.Measure("ds", self.mesh.ufl_domain(), subdomain_id=1, subdomain_data=tags)

    def vectors(self, form: Any) -> Floats:
        """(cells, corners)."""
        values = dolfinx.fem.assemble_vector(compiled(form, self.mesh.comm)).array
        return values[self._dofs].reshape(self.nodes.shape)

    def matrices(self, form: Any) -> Floats:
        """(cells, test corners, trial corners). The form must have an integral over the cells."""
        corners = self.nodes.shape[1]
        rows = dolfinx.fem.assemble_matrix(compiled(form, self.mesh.comm)).data.reshape(-1, corners)
        dofs = self._dofs.reshape(self.nodes.shape)
        # A row holds its cell's entries alone, in the order of their dofs.
        return rows[dofs[:, :, None], dofs.argsort(axis=1).argsort(axis=1)[:, None, :]]


def compiled(form: Any, comm: Any) -> Any:
    """Collective over `comm`, which is that of the form's mesh."""
    folder = root_first(comm, lambda: _built(form))
    return compat.compile_form(form, _options(folder))


def _options(folder: Path) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}


def _built(form: Any) -> Path:
    """The form's folder in our cache. FFCx's own keeps a lock that a killed run leaves behind."""

    def build(folder: Path) -> None:
        compiler.command()
        quiet = logging.root.manager.disable
        logging.disable(logging.INFO)  # an older FFCx prints every step of the build
        try:
            compat.build_form(form, _options(folder))
        finally:
            logging.disable(quiet)

    stack = [dolfinx.__version__, dolfinx.__file__, ufl.__version__, platform.libc_ver()]
    identity = [stack, sysconfig.get_config_var("EXT_SUFFIX"), form.signature()]
    return cache.entry("form", repr(identity), build)

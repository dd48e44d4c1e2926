"""The lumped first-order space, spread over the ranks."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.fem import compat, partition
from pollctl_fem.fem.assembly import Assembler
from pollctl_fem.fem.compat import PETSc
from pollctl_fem.fem.sparse import Rows
from pollctl_fem.geometry import borders
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.parallel import MPI, Comm, only_root


class Space:
    """Each rank holds values at its own nodes, with no ghosts. Rank 0 also holds the whole mesh.

    Whole fields are in the mesh's node order, which does not depend on the number of ranks. The
    nodes of two joined sides stay apart here, and transport/fixed_nodes.py gives them one value.
    """

    def __init__(self, comm: Comm, make_mesh: Callable[[], Mesh]) -> None:
        self.comm = comm
        self._mesh = mesh = only_root(comm, make_mesh)
        facts = (mesh.axes, mesh.notes, mesh.diameter, mesh.periodic) if mesh else None
        self.axes, self.notes, self.diameter, periodic = comm.bcast(facts)
        self.area_unit = comm.bcast(mesh.area_unit if mesh else None)
        self.assembler = Assembler(_distributed(comm, mesh))

        cells = comm.gather(self.assembler.nodes) or []
        parts = partition.nodes_by_rank(mesh, cells) if mesh else []
        self.order = np.concatenate(parts or [np.empty(0, int)])  # the node at each position
        self.counts = comm.bcast(np.array([*map(len, parts)]))
        self.nodes, self.first = int(self.counts.sum()), int(self.counts[: comm.rank].sum())
        self.ids: Integers = comm.scatter(parts)
        positions = np.argsort(self.order)
        # The positions of the corners of this rank's cells.
        self.corners = comm.scatter([positions[own].astype(PETSc.IntType) for own in cells])
        self.points: Floats = comm.scatter([self.mesh.points[own] for own in parts])
        lumped_mass = self.assembler.test * self.assembler.dx  # the diagonal, by the vertex rule
        self.weights = self.summed(self.assembler.vectors(lumped_mass))
        self.masters: Integers | None = None  # the position whose value each node has
        if periodic:
            self.masters = self.scatter(lambda: positions[borders.masters(self.mesh)]).astype(int)

    @property
    def mesh(self) -> Mesh:
        assert self._mesh is not None, "only rank 0 holds the mesh"
        return self._mesh

    def release(self) -> None:
        """Let go of DOLFINx's mesh, whose communicators are scarce. Nothing is assembled then."""
        vars(self).pop("assembler", None)

    def sum(self, values: Floats) -> Floats:
        """Add the ranks' arrays, in place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def integral(self, field: Floats) -> float:
        return self.comm.allreduce(float(field @ self.weights))

    def largest(self, values: Floats | Integers) -> float:
        return self.comm.allreduce(float(values.max()) if values.size else -np.inf, MPI.MAX)

    def gather(self, field: Floats | Flags | Integers) -> Floats:
        """An array whose last axis is the nodes: all of it on rank 0, and none elsewhere."""
        others, is_root = field.shape[:-1], self.comm.rank == 0
        by_rank = np.empty((self.nodes if is_root else 0, *others[::-1]))
        sent = np.ascontiguousarray(field.T, dtype=float)
        self.comm.Gatherv(sent, (by_rank, self.counts * math.prod(others)) if is_root else None)
        whole = np.empty_like(by_rank)
        whole[self.order] = by_rank
        return whole.T

    def share(self, field: Floats) -> Floats:
        """The whole field on every rank."""
        return self.comm.bcast(self.gather(field))

    def scatter(self, make_field: Callable[[], Floats | Flags | Integers]) -> Floats:
        """This rank's share of an array that rank 0 makes, whose last axis is the nodes."""
        whole = only_root(self.comm, make_field)
        shares = None
        if whole is not None:
            shares = np.split(whole[..., self.order], np.cumsum(self.counts)[:-1], axis=-1)
        return np.ascontiguousarray(self.comm.scatter(shares), dtype=float)

    @contextmanager
    def reader(self, positions: Integers) -> Iterator[Callable[[Floats], Floats]]:
        """A function that reads a field at some positions, whichever ranks own them."""
        own, wanted = self._vector(), PETSc.Vec().createSeq(positions.size, comm=PETSc.COMM_SELF)
        indices = PETSc.IS().createGeneral(positions.ravel().astype(PETSc.IntType), PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(own, indices, wanted, None)

        def read(field: Floats) -> Floats:
            own.array_w[:] = field
            scatter.scatter(own, wanted)
            return wanted.array_r.reshape(positions.shape).copy()

        yield read
        for item in (scatter, indices, wanted, own):
            item.destroy()

    def summed(self, vectors: Floats) -> Floats:
        """The sum of the cells' vectors, at this rank's nodes."""
        vector = self._vector()
        vector.setValues(self.corners.ravel(), vectors.ravel(), addv=True)
        vector.assemble()
        values = vector.array_r.copy()
        vector.destroy()
        return values

    def summed_rows(self, matrices: Floats) -> Rows:
        """The sum of the cells' matrices. It has the same pattern whatever their values."""
        own, corners = len(self.ids), self.corners.shape[1]
        most = (1 + (corners - 1) * self.summed(np.ones(self.corners.shape))).astype(PETSc.IntType)
        # An empty rank must preallocate both parts too, or it skips a reduction in `assemble`.
        room = (np.minimum(most, own), np.minimum(most, self.nodes - own)) if own else (0, 0)
        matrix = PETSc.Mat().createAIJ([(own, self.nodes)] * 2, nnz=room, comm=self.comm)
        if len(self.corners):
            flat = np.ascontiguousarray(matrices).reshape(len(matrices), -1)
            matrix.setValuesRCV(self.corners, self.corners, flat, addv=True)
        matrix.assemble()
        starts, columns, values = matrix.getValuesCSR()
        matrix.destroy()
        return Rows(starts, columns, values, self.first)

    def _vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((len(self.ids), self.nodes), comm=self.comm)


class Point(Space):
    """One node of weight 1, which rank 0 has. DOLFINx has no such mesh, and nothing to assemble."""

    def __init__(self, comm: Comm, make_mesh: Callable[[], Mesh]) -> None:
        self.comm, self._mesh, own = comm, only_root(comm, make_mesh), int(comm.rank == 0)
        self.axes, self.notes, self.diameter, self.area_unit, self.masters = (), (), 1.0, "", None
        self.order, self.ids = np.arange(own), np.arange(own)
        self.counts, self.nodes, self.first = np.eye(comm.size, dtype=np.int64)[0], 1, 1 - own
        self.points, self.weights = np.zeros((own, 1)), np.ones(own)


def _distributed(comm: Comm, mesh: Mesh | None) -> object:
    """The mesh of rank 0 as a DOLFINx mesh on all the ranks."""
    ranks = partition.ranks_of_cells(mesh, comm.size) if mesh else None
    facts = (mesh.dim, mesh.cells.shape[1], ranks is None) if mesh else None
    dim, corners, is_for_dolfinx = comm.bcast(facts)
    if mesh is None:
        mesh = Mesh(np.empty((0, dim)), np.empty((0, corners), dtype=np.int64))
        ranks = None if is_for_dolfinx else np.empty(0, dtype=np.int64)
    return compat.create_mesh(comm, mesh.points, mesh.cells, ranks)

"""The lumped first-order space, spread over the ranks."""

from collections.abc import Callable, Iterator

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.fem.assembly import Patch, assemble
from pollctl_fem.fem.partition import partition
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.parallel import MPI, Comm, only_root, root_first


class Space:
    """Each rank holds values at its own nodes, with no ghosts. Rank 0 also holds the mesh.

    Whole fields are in the mesh's node order, which does not depend on the number of ranks.
    """

    def __init__(self, comm: Comm, make_mesh: Callable[[], Mesh]) -> None:
        self.comm = comm
        self._mesh = mesh = only_root(comm, make_mesh)
        parts = partition(mesh, comm.size) if mesh else []
        self.order = (
            np.concatenate(parts) if mesh else np.empty(0, int)
        )  # the ranks' nodes, end to end
        facts = (mesh.axes, mesh.notes, np.array([*map(len, parts)])) if mesh else None
        self.axes, self.notes, self.counts = comm.bcast(facts)
        self.diameter: float = comm.bcast(mesh.diameter if mesh else None)
        self.nodes = int(self.counts.sum())
        self.ids: Integers = comm.scatter(parts)

        patch = comm.scatter(list(_patches(mesh, parts)) if mesh else None)
        self.points: Floats = patch.points[patch.owned]
        self.weights, self.stiffness = root_first(comm, lambda: assemble(patch))

    @property
    def mesh(self) -> Mesh:
        assert self._mesh is not None, "only rank 0 holds the mesh"
        return self._mesh

    def sum(self, values: Floats) -> Floats:
        """Add the ranks' arrays, in place."""
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def integral(self, field: Floats) -> float:
        return self.comm.allreduce(float(field @ self.weights))

    def gather(self, field: Floats) -> Floats:
        """The whole field on rank 0, and an empty array elsewhere."""
        by_rank = np.empty(self.nodes if self.comm.rank == 0 else 0)
        self.comm.Gatherv(
            np.ascontiguousarray(field, dtype=float),
            (by_rank, self.counts) if self.comm.rank == 0 else None,
        )
        whole = np.empty_like(by_rank)
        whole[self.order] = by_rank
        return whole

    def share(self, field: Floats) -> Floats:
        """The whole field on every rank."""
        return self.comm.bcast(self.gather(field))

    def scatter(self, make_field: Callable[[], Floats | Flags]) -> Floats:
        """This rank's share of an array that rank 0 makes, whose last axis is the nodes."""
        whole = only_root(self.comm, make_field)
        shares = None
        if whole is not None:
            shares = np.split(whole[..., self.order], np.cumsum(self.counts)[:-1], axis=-1)
        return np.ascontiguousarray(self.comm.scatter(shares), dtype=float)


def _patches(mesh: Mesh, parts: list[Integers]) -> Iterator[Patch]:
    positions = np.argsort(np.concatenate(parts))
    owners = np.repeat(np.arange(len(parts)), [*map(len, parts)])[positions][mesh.cells]
    # Each (rank, cell) once, sorted by rank. Most cells lie within one rank.
    count, new = len(mesh.cells), owners != owners[:, :1]
    new[:, 0] = True
    pairs = np.sort(owners[new] * count + new.nonzero()[0])
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    shares = np.split(pairs % count, np.searchsorted(pairs, count * np.arange(1, len(parts))))
    local = np.empty(len(positions), dtype=np.int64)
    for own, share in zip(parts, shares, strict=True):
        cells = mesh.cells[share]
        nodes = np.sort(cells, axis=None)
        nodes = nodes[np.diff(nodes, prepend=-1) > 0]
        local[nodes] = np.arange(len(nodes))
        yield Patch(mesh.points[nodes], local[cells], local[own], positions[nodes])

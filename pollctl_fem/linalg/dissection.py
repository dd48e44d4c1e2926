"""A direct solver on any mesh and any number of ranks, as a PETSc preconditioner.

The interface is the unknowns that touch one of a higher rank. Without it, the ranks' interiors do
not touch each other. So each rank factors its own interior, and leaves a share of the interface's
matrix, which every rank then factors whole. A solve needs one sum over the ranks:

    forward over the interior; add up the interface's right-hand side; solve it; backward
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import PollctlError
from pollctl_fem.fem.compat import PETSc
from pollctl_fem.linalg.fronts import WIDE, Fronts
from pollctl_fem.native import compiler
from pollctl_fem.parallel import MPI, Comm, root_first, together


class DissectionSolver:
    """For a matrix with a block for each state. The caller keeps it alive while it is in use.

    The states take turns, so that a pass backward finds its factor in the cache.
    """

    def __init__(self, comm: Comm, matrix: Any, states: int) -> None:
        root_first(comm, lambda: compiler.load_file("fronts.c"))
        first, end = matrix.getOwnershipRange()
        own, self.blocks = (end - first) // states, []
        for state in range(states):
            rows = PETSc.IS().createStride(own, first + state * own, 1, comm=comm)
            block = matrix.createSubMatrix(rows, rows)
            try:
                self.blocks.append(_Block(comm, block))
            finally:
                block.destroy()
                rows.destroy()

    @property
    def bytes(self) -> int:
        """Of this rank's factors."""
        return sum(block.interior.bytes + block.interface.bytes for block in self.blocks)

    def attach(self, pc: Any) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, pc: Any, rhs: Any, solution: Any, transposed: bool = False) -> None:
        shape = (len(self.blocks), rhs.local_size // len(self.blocks))
        given, found = rhs.array_r.reshape(shape), solution.array_w.reshape(shape)
        for state, block in enumerate(self.blocks):
            block.solve(given[state], found[state], transposed)

    def applyTranspose(self, pc: Any, rhs: Any, solution: Any) -> None:
        self.apply(pc, rhs, solution, transposed=True)

    def solve_transposed_together(self, given: Floats, found: Floats) -> None:
        """In one pass over each factor. Both arrays have the axes (many, states, own nodes)."""
        many, _, nodes = given.shape
        columns = np.zeros((nodes, -(-many // WIDE) * WIDE))
        for state, block in enumerate(self.blocks):
            columns[:, :many] = given[:, state].T
            block.solve(columns, columns, transposed=True)
            found[:, state] = columns[:, :many].T

    def mean_transposed_together(self, given: Floats, shares: Floats, found: Floats) -> None:
        """The same if all blocks get the same (many, own nodes), and only their mean is wanted."""
        many, nodes = given.shape
        columns, solved, mean = np.zeros((3, nodes, -(-many // WIDE) * WIDE))
        columns[:, :many] = given.T
        for share, block in zip(shares, self.blocks, strict=True):
            block.solve(columns, solved, transposed=True)
            if nodes:
                blas.daxpy(solved.ravel(), mean.ravel(), a=share)
        found[:] = mean[:, :many].T

    def close(self) -> None:
        self.blocks.clear()


class _Block:
    def __init__(self, comm: Comm, matrix: Any) -> None:
        self._comm = comm
        first, end = matrix.getOwnershipRange()
        flipped = matrix.transpose(PETSc.Mat())
        rows, columns = _entries(matrix), _entries(flipped)
        flipped.destroy()

        # An unknown that touches no other, as of a state that does not move, needs no front.
        pairs = np.hstack([[side.row, side.col] for side in (rows, columns)])
        is_linked = np.isin(np.arange(end - first), pairs[0, pairs[1] != first + pairs[0]])
        is_shared = np.isin(np.arange(end - first), pairs[0, pairs[1] >= end])
        self._alone = np.flatnonzero(~is_linked)
        self._diagonal = rows.tocsr().diagonal(first)[self._alone] if end > first else np.empty(0)
        shared = np.concatenate(comm.allgather(first + np.flatnonzero(is_shared)))
        interior = first + np.flatnonzero(is_linked & ~is_shared)
        near = shared[np.isin(shared, pairs[1]) | ((shared >= first) & (shared < end))]
        del pairs

        own = _subdomain(rows, columns, first, interior, near)
        del rows, columns
        self.interior = self._factor(own, len(interior))
        unknowns = np.concatenate([interior, near])[self.interior.order] - first
        is_own = (unknowns >= 0) & (unknowns < end - first)
        self._sources, self._foreign = np.where(is_own, unknowns, 0), np.flatnonzero(~is_own)
        self._places = np.zeros(end - first, dtype=np.int64)
        self._places[unknowns[is_own]] = np.flatnonzero(is_own)

        self._slots, part = np.searchsorted(shared, near), self.interior.schur.tocoo()
        shares = comm.allgather((self._slots[part.row], self._slots[part.col], part.data))
        i, j, values = map(np.concatenate, zip(*shares, strict=True))
        whole = sparse.csr_matrix((values, (i, j)), (len(shared), len(shared)))
        self.interface = self._factor(whole, len(shared))
        self._first_shared = len(interior)

    def solve(self, given: Floats, found: Floats, transposed: bool) -> None:
        """The arrays may be one, and may have a second axis of right-hand sides."""
        alone = (given[self._alone].T / self._diagonal).T if len(self._alone) else None
        passes = self.interior.passes(given.shape[1:])
        work = passes.work
        given.take(self._sources, axis=0, out=work, mode="clip")
        work[self._foreign] = 0
        passes.forward(transposed)
        if len(self.interface.order):
            self._solve_interface(work[self._first_shared :], transposed)
        passes.backward(transposed)
        if len(work):
            work.take(self._places, axis=0, out=found, mode="clip")
        if alone is not None:
            found[self._alone] = alone

    def _solve_interface(self, edge: Floats, transposed: bool) -> None:
        passes, order = self.interface.passes(edge.shape[1:]), self.interface.order
        total = np.zeros_like(passes.work)
        total[self._slots] = edge
        self._comm.Allreduce(MPI.IN_PLACE, total)
        passes.work[:] = total[order]
        passes.forward(transposed)
        passes.backward(transposed)
        total[order] = passes.work
        edge[:] = total[self._slots]

    def _factor(self, matrix: Any, count: int) -> Fronts:
        with together(self._comm):
            try:
                return Fronts(matrix, count)
            except np.linalg.LinAlgError:
                raise PollctlError(
                    "the matrix of a time step is singular, or needs pivoting. Check the model's "
                    'transport, or try solver.method = "mumps".'
                ) from None


def _entries(matrix: Any) -> Any:
    """This rank's rows of a PETSc matrix, without their zeros."""
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows.tocoo()


def _subdomain(rows: Any, columns: Any, first: int, interior: Integers, near: Integers) -> Any:
    """The matrix over a rank's interior and the interface near it.

    An entry that links the interface to an interior belongs to that interior's rank, and one
    within the interface to the rank of its row.
    """
    unknowns = np.concatenate([interior, near])
    local = np.full(rows.shape[1], -1, dtype=np.int32)
    local[unknowns] = np.arange(len(unknowns))
    i, j = local[first + rows.row], local[rows.col]
    is_ours = (i >= 0) & (j >= 0)
    k, m = local[columns.col], local[first + columns.row]
    is_lent = (columns.col < first) & (m >= 0) & (m < len(interior))  # by a lower rank's row
    values = np.append(rows.data[is_ours], columns.data[is_lent])
    places = np.append(i[is_ours], k[is_lent]), np.append(j[is_ours], m[is_lent])
    return sparse.csr_matrix((values, places), (len(unknowns), len(unknowns)))

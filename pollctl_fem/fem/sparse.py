"""Sparse matrices over the nodes, of which each rank holds its own rows.

A node's position is its place when the ranks' nodes are laid end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.fem.compat import PETSc
from pollctl_fem.parallel import Comm


@dataclass(frozen=True)
class Rows:
    """In CSR form. Columns are positions, and `first` is the position of the first row."""

    starts: Integers
    columns: Integers
    values: Floats
    first: int = 0

    @property
    def rows(self) -> Integers:
        """Of each entry, among this rank's."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def is_diagonal(self) -> Flags:
        return self.columns == self.first + self.rows

    def sums(self, values: Floats) -> Floats:
        """Over each row, of a value for each entry."""
        return np.bincount(self.rows, values, len(self.starts) - 1).astype(float)

    def holding(self, values: Floats, diagonal: Floats | float = 0.0) -> Self:
        """The same pattern with other values, and more on the diagonal, which it must have."""
        values = values.copy()
        values[self.is_diagonal] += diagonal
        return replace(self, values=values)


def one_in_each_row(columns: Integers, values: Floats) -> Rows:
    return Rows(np.arange(len(columns) + 1), columns, values)


def block_matrix(blocks: Sequence[Rows], counts: Integers, comm: Comm) -> Any:
    """PETSc's matrix with one block for each state. A rank's rows hold each state in turn."""
    ends = np.cumsum(counts)
    starts = [np.zeros(1, dtype=np.int64)]
    columns: list[Integers] = []
    for state, rows in enumerate(blocks):
        owners = np.searchsorted(ends, rows.columns, side="right")
        shifts = (len(blocks) - 1) * (ends - counts) + state * counts
        starts.append(rows.starts[1:] + sum(map(len, columns)))
        columns.append((rows.columns + shifts[owners]).astype(PETSc.IntType))
    values = np.concatenate([rows.values for rows in blocks])
    csr = (np.concatenate(starts).astype(PETSc.IntType), np.concatenate(columns), values)
    size = (len(blocks) * counts[comm.rank], len(blocks) * ends[-1])
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)

"""A sparse factorisation on one rank, stored so that a solve streams through dense panels.

PETSc orders the unknowns by nested dissection. A front is a run of them, its pivots (1), together
with the later unknowns that they reach, its border (2). LAPACK eliminates the pivots, which leaves

    inverse = A11⁻¹        lower = −(A21 A11⁻¹)ᵀ        upper = −A11⁻¹ A12

    forward: x2 += lowerᵀ x1        backward: x1 = inverse x1 + upper x2

The transposed solve runs the same products in reverse, and a symmetric matrix has lower = upper.
If A has a non-negative inverse then no panel has a negative entry, so not even round-off can make
a state negative. Nothing is pivoted between fronts, which such a matrix does not need.
"""

import ctypes
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem.compat import PETSc, nested_dissection
from pollctl_fem.native import compiler
from pollctl_fem.native.compiler import address

PAD, WIDE = 4, 8  # as in fronts.c, whose WIDE may be half of this
SLACK = 24  # the zeros that it pays to store, for one front fewer


class Fronts:
    """Eliminates the first `count` unknowns of a matrix, and leaves the others as they are.

    The passes hold the unknowns in the `order` of their elimination. Between them, `schur` is the
    matrix of the remaining ones.
    """

    def __init__(self, matrix: Any, count: int) -> None:
        self._code = compiler.load_file("fronts.c")
        size, pattern = matrix.shape[0], sparse.csr_matrix(abs(matrix) + abs(matrix.T))
        self.order = np.concatenate([_dissection(pattern[:count, :count]), np.arange(count, size)])
        top, below = self._analyse(pattern[self.order][:, self.order], count)
        self.exact_size = int(below[:count].sum()) + count  # of a Cholesky factor with no zeros
        tops, pivots = np.unique(top, return_counts=True)
        asymmetry = abs(matrix - matrix.T).sum(axis=1)
        is_symmetric = bool((asymmetry <= 1e-14 * pattern.sum(axis=1))[:count].all())
        self.order[:count] = self.order[np.argsort(top, kind="stable")]
        del pattern

        reach = below[tops].astype(np.int64)
        panel = pivots * _padded(reach)
        lower = _starts(panel)
        upper = lower if is_symmetric else lower + lower[-1]
        first, border, inverse = map(_starts, (pivots, _padded(reach), pivots * _padded(pivots)))
        columns = (first[:-1], pivots, reach, border[:-1], inverse[:-1], lower[:-1], upper[:-1])
        self._table = np.column_stack(columns).astype(np.int64)  # `Front` in fronts.c
        self._borders = np.full(border[-1], size, dtype=np.int32)  # padded with a spare unknown
        self._inverses, self._couplings = np.zeros(inverse[-1]), np.zeros(upper[-1])
        self.schur = self._factor(matrix[self.order][:, self.order].tocoo(), count)
        self._passes: dict[tuple[int, ...], Passes] = {}

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def passes(self, columns: tuple[int, ...]) -> "Passes":
        """For one right-hand side, or for (so many,) side by side, a multiple of WIDE."""
        if columns not in self._passes:
            self._passes[columns] = Passes(self._code, self._arrays(), len(self.order), columns)
        return self._passes[columns]

    def _arrays(self) -> list[Any]:
        return [self._table, self._borders, self._inverses, self._couplings]

    def _analyse(self, pattern: Any, count: int) -> tuple[Integers, Integers]:
        size = pattern.shape[0]
        starts, columns = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        top, below, *scratch = np.zeros((4, size), dtype=np.int32)
        numbers = map(ctypes.c_int64, (size, count))
        graph = address(starts, np.int32, size + 1), address(columns, np.int32, starts[-1])
        outputs = [address(array, np.int32, size) for array in (top, below, *scratch)]
        self._code.analyse(*numbers, *graph, ctypes.c_int64(SLACK), *outputs)
        return top[:count], below

    def _factor(self, matrix: Any, count: int) -> Any:
        """Fill the panels, front by front. Each hands its border's matrix to a later one."""
        size, last = matrix.shape[0], len(self._table)
        front_of = np.repeat(np.arange(last + 1), [*self._table[:, 1], size - count])
        owners = front_of[np.minimum(matrix.row, matrix.col)]
        by_front = np.argsort(owners, kind="stable")
        ends = np.stack([matrix.row, matrix.col])[:, by_front]
        values, starts = matrix.data[by_front], _starts(np.bincount(owners, minlength=last + 1))
        place = np.zeros(size, dtype=np.int64)
        waiting: dict[int, list[tuple[Integers, Floats]]] = defaultdict(list)

        for index, (_, pivots, reach, *parts) in enumerate(self._table.tolist()):
            own, children = slice(starts[index], starts[index + 1]), waiting.pop(index, [])
            nodes = np.concatenate([ends[:, own].ravel(), *(border for border, _ in children)])
            nodes.sort()
            nodes = nodes[np.append(True, nodes[1:] != nodes[:-1])]
            place[nodes] = np.arange(pivots + reach)
            front = np.zeros((pivots + reach, pivots + reach))
            front[tuple(place[ends[:, own]])] = values[own]
            for border, update in children:
                among = place[border]
                front[among[:, None], among] += update
            update = self._eliminate(front, pivots, *parts[1:])
            self._borders[parts[0] : parts[0] + reach] = border = nodes[pivots:]
            if reach:
                waiting[front_of[border[0]]].append((border, update))

        rest = [(*ends[:, starts[last] :], values[starts[last] :])]
        for border, update in waiting[last]:
            rest.append((border.repeat(len(border)), np.tile(border, len(border)), update.ravel()))
        rows, columns, entries = map(np.concatenate, zip(*rest, strict=True))
        shape = (size - count, size - count)
        return sparse.csr_matrix((entries, (rows - count, columns - count)), shape)

    def _eliminate(self, front: Floats, k: int, inverse: int, lower: int, upper: int) -> Floats:
        """Store the panels of the `k` pivots at these places, and return the border's matrix."""
        inverted = np.linalg.inv(front[:k, :k])
        pulled = -inverted @ front[:k, k:]
        self._pack(inverted, self._inverses[inverse:])
        self._pack(pulled, self._couplings[upper:])
        if lower != upper:
            self._pack(-inverted.T @ front[k:, :k].T, self._couplings[lower:])
        update = front[k:, :k] @ pulled
        update += front[k:, k:]
        return update

    def _pack(self, matrix: Floats, panel: Floats) -> None:
        matrix = np.ascontiguousarray(matrix)
        target = address(panel, float, len(matrix) * _padded(matrix.shape[1]))
        self._code.pack(address(matrix, float), *map(ctypes.c_int64, matrix.shape), target)


class Passes:
    """They run on `work` in place. With many right-hand sides, they solve the transpose only."""

    def __init__(self, code: Any, factor: list[Any], size: int, columns: tuple[int, ...]) -> None:
        self._code, self._many = code, sum(columns)
        widest = int(factor[0][:, 1:3].max(initial=0))
        spare, self._scratch = np.zeros((size + 1, *columns)), np.zeros((widest + PAD, *columns))
        self.work = spare[:size]
        places = [array.ctypes.data for array in (*factor, spare, self._scratch)]
        self._for_c = np.array([len(factor[0]), *places], np.int64)  # `Factor` in fronts.c
        self._address = address(self._for_c, np.int64)

    def forward(self, transposed: bool) -> None:
        run = self._code.forward_many if self._many else self._code.forward
        run(self._address, self._many or transposed)

    def backward(self, transposed: bool) -> None:
        run = self._code.backward_many if self._many else self._code.backward
        run(self._address, self._many or transposed)


def _padded(counts: Any) -> Any:
    return (counts + PAD - 1) // PAD * PAD


def _starts(counts: Integers) -> Integers:
    return np.append(0, np.cumsum(counts))


def _dissection(pattern: Any) -> Integers:
    if not pattern.shape[0]:
        return np.empty(0, dtype=np.int64)
    pattern.sort_indices()
    starts, columns = (a.astype(PETSc.IntType) for a in (pattern.indptr, pattern.indices))
    csr = (starts, columns, pattern.data)
    graph = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
    by_rows, by_columns = graph.getOrdering(nested_dissection())
    order = by_rows.getIndices().astype(np.int64)
    for item in (by_rows, by_columns, graph):
        item.destroy()
    return order

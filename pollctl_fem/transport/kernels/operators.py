"""The forms in which a kernel is held.

`apply` takes each source's weight times its emission, and writes Σ_source φ × that for each
receiver. `apply_transpose` uses the same stored numbers, so it is exact for the held operator.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.native.loops import Stage
from pollctl_fem.native.march import elementwise
from pollctl_fem.transport.kernels.sampled import Values


class Kernel(ABC):
    kind: str
    uniform = False  # whether input and output are single numbers
    rank: int | None = None
    error = 0.0
    size = 0  # bytes on all the ranks, where that matters
    values: Values | None = None  # φ as it was given, unless it is constant or local
    offset: Floats | None = None  # what is received from beyond the border, beside what is sent

    def __init__(self, space: Space) -> None:
        self.space = space

    @abstractmethod
    def apply(self, sent: Floats, out: Floats) -> None: ...

    def apply_transpose(self, sent: Floats, out: Floats) -> None:
        self.apply(sent, out)

    def stage(self, sent: Floats, out: Floats, transposed: bool = False) -> Stage:
        """The kernel as a part of each time step. `out` may have a row for each."""
        apply = self.apply_transpose if transposed else self.apply

        def stage(step: int) -> None:
            received = out if out.ndim == 1 else out[step]
            apply(sent, received)
            if self.offset is not None and not transposed:
                received += self.offset

        return stage

    def returning_together(self, sent: Floats, out: Floats) -> list[Stage]:
        """The stages of its transpose, for each row of both."""
        return [self.stage(one, own, transposed=True) for one, own in zip(sent, out, strict=True)]

    def close(self) -> None:  # noqa: B027
        """Free its PETSc objects."""

    def received_of_one(self) -> Floats:
        """What each place receives if every place sends 1."""
        sent = self.space.weights.sum(keepdims=True) if self.uniform else self.space.weights
        self.apply(sent, received := np.empty_like(sent))
        return received

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "rank": self.rank, "error": self.error}


class Constant(Kernel):
    """Rank one. The nodal loop has already summed this rank's nodes; one reduction remains."""

    kind, uniform, rank = "constant", True, 1

    def __init__(self, space: Space, value: float) -> None:
        super().__init__(space)
        self.value = value

    def apply(self, sent: Floats, out: Floats) -> None:
        out[:] = self.value * self.space.sum(sent)[0]

    def stage(self, sent: Floats, out: Floats, transposed: bool = False) -> Stage:
        if self.space.comm.size > 1:
            return super().stage(sent, out)
        return elementwise("fill", sent, np.array([self.value]), out)


class Local(Kernel):
    kind = "local"

    def apply(self, sent: Floats, out: Floats) -> None:
        np.divide(sent, self.space.weights, out=out)

    def stage(self, sent: Floats, out: Floats, transposed: bool = False) -> Stage:
        return elementwise("divide", sent, self.space.weights, out)


class LowRank(Kernel):
    """φ = Σ_r receivers[r] ⊗ sources[r], each at this rank's nodes."""

    kind = "low-rank"

    def __init__(self, space: Space, receivers: Floats, sources: Floats) -> None:
        super().__init__(space)
        self.receivers, self.sources, self.rank = receivers, sources, len(sources)
        self.size = 16 * self.rank * space.nodes

    def apply(self, sent: Floats, out: Floats) -> None:
        out[:] = self.space.sum(self.sources @ sent) @ self.receivers

    def apply_transpose(self, sent: Floats, out: Floats) -> None:
        out[:] = self.space.sum(self.receivers @ sent) @ self.sources


class TensorProduct(Kernel):
    """φ = Σ_r along_y[r][y, ys] × along_x[r][x, xs], on a rectangle.

    Each rank owns a block of the grid. It transforms its block along the axis that it owns whole,
    and the ranks then add their shares of one time level.
    """

    kind = "tensor-product"

    def __init__(self, space: Space, along_y: Floats, along_x: Floats) -> None:
        super().__init__(space)
        self.rank = len(along_x)
        rows, columns = np.divmod(space.ids, len(space.axes[0]))
        ys, self._row = np.unique(rows, return_inverse=True)
        xs, self._column = np.unique(columns, return_inverse=True)
        self._block = np.zeros((len(ys), len(xs)))
        self._whole = np.zeros((len(space.axes[1]), len(space.axes[0])))
        self._forward = self._own_sources(along_y, along_x, ys, xs)
        self._backward = self._own_sources(along_y.swapaxes(1, 2), along_x.swapaxes(1, 2), ys, xs)

    @staticmethod
    def _own_sources(
        along_y: Floats, along_x: Floats, ys: Any, xs: Any
    ) -> list[tuple[Floats, Floats]]:
        return [(a[:, ys].copy(), b[:, xs].T.copy()) for a, b in zip(along_y, along_x, strict=True)]

    def apply(self, sent: Floats, out: Floats) -> None:
        self._multiply(self._forward, sent, out)

    def apply_transpose(self, sent: Floats, out: Floats) -> None:
        self._multiply(self._backward, sent, out)

    def _multiply(self, factors: list[tuple[Floats, Floats]], sent: Floats, out: Floats) -> None:
        self._block[self._row, self._column] = sent
        self._whole[:] = 0
        for left, right in factors:
            self._whole += np.linalg.multi_dot([left, self._block, right])
        self.space.sum(self._whole).take(self.space.ids, out=out)


class Sparse(Kernel):
    """The entries that matter, as rows for this rank's receivers over all the sources."""

    kind = "sparse"

    def __init__(self, space: Space, rows: Any) -> None:
        super().__init__(space)
        self.rows = rows
        self.entries = space.comm.allreduce(rows.nnz)
        self.size = 12 * self.entries

    def apply(self, sent: Floats, out: Floats) -> None:
        whole = np.zeros(self.space.nodes)
        whole[self.space.ids] = sent
        out[:] = self.rows @ self.space.sum(whole)

    def apply_transpose(self, sent: Floats, out: Floats) -> None:
        self.space.sum(self.rows.T @ sent).take(self.space.ids, out=out)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"entries": self.entries}

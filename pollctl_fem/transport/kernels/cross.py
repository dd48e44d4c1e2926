"""Adaptive cross approximation: a low-rank form built from single rows and columns.

It is applied to the kernel's matrix as it stands, or on a rectangle to the same entries
rearranged as (y, ys) × (x, xs), whose low rank is a short sum of tensor products.
"""

from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.transport.kernels.probes import Line, Samples


class Cross:
    """φ[receiver, source] ≈ Σ_r left[r, receiver] × right[r, source]."""

    def __init__(self, samples: Samples, most: int) -> None:
        self.samples, self.most = samples, most
        self.rank, self.error = 0, np.inf
        self._left, self._right = (np.empty((most, size)) for size in self._shape())

    @property
    def factors(self) -> tuple[Floats, Floats]:
        return self._left[: self.rank], self._right[: self.rank]

    def fit(self, tolerance: float) -> bool:
        """Add terms until lines that were not used for fitting are within the tolerance."""
        for seed in range(60):
            self.error, lines = self.samples.error(self._approximate, seed)
            # Entries this small cannot add up to the tolerance along a line.
            means = [np.average(line.values, weights=self.samples.weights) for line in lines]
            round_off = 4e-16 * max(line.values.max() for line in lines)
            negligible = max(tolerance * max(means), round_off)
            if self.error <= tolerance:
                # A spike that the screen finds is then judged by the lines through it.
                if self._screen(negligible, seed):
                    self.error, lines = self.samples.error(self._approximate, seed)
                if self.error <= tolerance:
                    return True
            before = self.rank
            for line in lines:
                misses = np.abs(line.values - self._approximate(line))
                if misses.max() > negligible:
                    self._extend(self._row_of(line, int(misses.argmax())), negligible)
            if self.rank == before:
                break
        return False

    def _extend(self, i: int, negligible: float) -> None:
        """Add crosses from row i on, each through an entry that leads both its row and column."""
        while self.rank < self.most:
            left, right = self.factors
            row = self._row(i) - left[:, i] @ right
            j = int(np.abs(row).argmax())
            if abs(row[j]) <= negligible:
                return
            column = self._column(j) - right[:, j] @ left
            if np.abs(column).max() > 4 * abs(row[j]):  # a small pivot would magnify round-off
                i = int(np.abs(column).argmax())
                row = self._row(i) - left[:, i] @ right
            self._left[self.rank], self._right[self.rank] = column / column[i], row
            self.rank += 1
            column[i] = 0
            i = int(np.abs(column).argmax())

    def _screen(self, negligible: float, seed: int) -> bool:
        """Add the nodes of the worst entries of random blocks to the suspects."""
        (left, right), before = self.factors, len(self.samples.suspects)
        for i, j in self.samples.blocks(self._shape(), seed):
            misses = np.abs(self._entries(i, j) - left[:, i[:, 0]].T @ right[:, j])
            row, column = np.unravel_index(misses.argmax(), misses.shape)
            if misses[row, column] > negligible:
                self.samples.suspects.update(map(int, self._nodes(i[row, 0], j[column])))
        return len(self.samples.suspects) > before

    def _entries(self, i: Any, j: Any) -> Floats:
        points = self.samples.points
        return self.samples.values(*(points.take(nodes, axis=0) for nodes in self._nodes(i, j)))

    def _row(self, i: int) -> Floats:
        return self._entries(i, np.arange(self._shape()[1]))

    def _column(self, j: int) -> Floats:
        return self._entries(np.arange(self._shape()[0]), j)

    def _shape(self) -> tuple[int, int]:
        return len(self.samples.points), len(self.samples.points)

    def _nodes(self, i: Any, j: Any) -> tuple[Any, Any]:
        """The source and the receiver of an entry."""
        return j, i

    def _row_of(self, line: Line, entry: int) -> int:
        return entry if line.outgoing else line.node

    def _approximate(self, line: Line) -> Floats:
        near, far = self.factors[::-1] if line.outgoing else self.factors
        return near[:, line.node] @ far


class TensorCross(Cross):
    """φ ≈ Σ_r left[r, (y, ys)] × right[r, (x, xs)]."""

    def __init__(self, samples: Samples, most: int, axes: tuple[Floats, ...]) -> None:
        self._x, self._y = axes
        super().__init__(samples, most)

    @property
    def matrices(self) -> tuple[Floats, Floats]:
        (left, right), nx, ny = self.factors, len(self._x), len(self._y)
        return left.reshape(-1, ny, ny), right.reshape(-1, nx, nx)

    def _shape(self) -> tuple[int, int]:
        return len(self._y) ** 2, len(self._x) ** 2

    def _nodes(self, i: Any, j: Any) -> tuple[Any, Any]:
        (y, ys), (x, xs) = divmod(i, len(self._y)), divmod(j, len(self._x))
        return ys * len(self._x) + xs, y * len(self._x) + x

    def _row_of(self, line: Line, entry: int) -> int:
        receiver, source = (entry, line.node) if line.outgoing else (line.node, entry)
        return receiver // len(self._x) * len(self._y) + source // len(self._x)

    def _approximate(self, line: Line) -> Floats:
        along_y, along_x = self.matrices
        if line.outgoing:
            along_y, along_x = along_y.swapaxes(1, 2), along_x.swapaxes(1, 2)
        y, x = divmod(line.node, len(self._x))
        return (along_y[:, y].T @ along_x[:, x]).ravel()

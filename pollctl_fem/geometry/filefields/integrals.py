"""The exact integral of a grid's values over each node's ground.

By Green's theorem, ∫∫ f du dv = ∮ F dv, where F(u, v) = ∫ f du runs along the grid's row. F is
linear within a cell, so a fence that is cut at the grid's lines needs only its middle.
What one node gains along a fence its neighbour loses, so amounts are conserved however the cells
compare in size. The rows are independent, and can be taken a strip at a time.
"""

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.geometry.dual import Fences


def areas(fences: Fences, nodes: int) -> Floats:
    """Of each node's ground. They are negative if the grid's axes are mirrored."""
    u, v = (fences.ends - fences.ends[0, 0]).transpose(2, 1, 0)
    terms = u.mean(axis=0) * (v[1] - v[0])
    return _by_node(fences.left, terms, nodes) - _by_node(fences.right, terms, nodes)


class Strip:
    """The fences within a window of a grid, cut at the lines `columns` and `rows`."""

    def __init__(self, fences: Fences, columns: Floats, rows: Floats, nodes: int) -> None:
        v = fences.ends[..., 1]
        crossing = np.flatnonzero((np.maximum(*v.T) > rows[0]) & (np.minimum(*v.T) < rows[-1]))
        ends, parents, row = _cut(fences.ends[crossing], 1, rows)
        inside = (row >= 0) & (row < len(rows) - 1)
        ends, owners, row = ends[inside], crossing[parents[inside]], row[inside]
        ends, parents, column = _cut(ends, 0, columns)
        self._row, self._column = row[parents], column.clip(0, len(columns) - 2)
        middles = ends[..., 0].mean(axis=1).clip(columns[0], columns[-1])
        self._rest = columns[self._column + 1] - middles  # of the cell, beyond the fence
        self._rise, self._widths = ends[:, 1, 1] - ends[:, 0, 1], np.diff(columns)
        self._sides = fences.left[owners[parents]], fences.right[owners[parents]]
        self._nodes = nodes

    def integrate(self, values: Floats | Flags) -> tuple[Floats, Floats]:
        """The integral over each node's ground, and the size of its terms, for its round-off."""
        cell = self._row, self._column
        up_to_edge = np.cumsum(values * self._widths, axis=1)[cell]
        terms = (up_to_edge - values[cell] * self._rest) * self._rise
        left, right = (_by_node(side, terms, self._nodes) for side in self._sides)
        sizes = [
            _by_node(side, np.abs(up_to_edge * self._rise), self._nodes) for side in self._sides
        ]
        return left - right, sizes[0] + sizes[1]


def _by_node(side: Integers, terms: Floats, nodes: int) -> Floats:
    return np.bincount(side, terms, nodes + 1)[:nodes].astype(float)


def _cut(ends: Floats, axis: int, lines: Floats) -> tuple[Floats, Integers, Integers]:
    """Cut segments where they cross the lines. Returns the pieces, their segments and their cells.

    Cell −1 lies before the first line, and the last cell beyond the last line.
    """
    low, high = np.sort(ends[..., axis], axis=1).T
    first = np.searchsorted(lines, low, side="right") - 1
    counts = np.maximum(np.searchsorted(lines, high, side="left") - 1, first) - first + 1
    parents = np.repeat(np.arange(len(ends)), counts)
    cells = first[parents] + np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
    walls = np.concatenate([[-np.inf], lines, [np.inf]])
    pieces = ends[parents]
    clipped = pieces[..., axis].clip(walls[cells + 1, None], walls[cells + 2, None])
    span = pieces[:, [1]] - pieces[:, [0]]
    moved = clipped - pieces[..., axis]
    along = np.divide(moved, span[..., axis], out=np.zeros_like(moved), where=moved != 0)
    pieces += along[..., None] * span
    pieces[..., axis] = clipped
    return pieces, parents, cells

"""Which rank owns which nodes, and in what order."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.geometry.mesh import Mesh

BAND = 16  # the most rows between two separators; LANES in cosine.c


def partition(mesh: Mesh, ranks: int) -> list[Integers]:
    if len(mesh.axes) == 2:
        strips = Strips(mesh.axes, ranks)
        return [strips.nodes(rank) for rank in range(ranks)]
    return _bisect(mesh.points, np.arange(len(mesh.points)), ranks)


def _bisect(points: Floats, nodes: Integers, parts: int) -> list[Integers]:
    """Equal, compact parts: cut across the longer side, and repeat."""
    if parts == 1 or len(nodes) == 0:
        return [np.sort(nodes)] * parts
    along = points[nodes, np.ptp(points[nodes], axis=0).argmax()]
    left, right = np.split(
        nodes[along.argsort(kind="stable")], [len(nodes) * (parts // 2) // parts]
    )
    return _bisect(points, left, parts // 2) + _bisect(points, right, parts - parts // 2)


@dataclass(frozen=True)
class Strips:
    """A rectangle as rows along its side with fewer nodes; each rank owns a strip of rows.

    A strip starts and ends with a separator row, and has bands of rows between separators. A
    rank stores its separators first, and then each band column by column, as the cosine solver
    reads them.
    """

    axes: tuple[Floats, ...]
    ranks: int

    @property
    def _transposed(self) -> bool:
        return len(self.axes[0]) > len(self.axes[1])

    @property
    def along(self) -> Floats:
        """The coordinates along a row."""
        return self.axes[self._transposed]

    @property
    def across(self) -> Floats:
        return self.axes[not self._transposed]

    def separators(self, rank: int) -> Integers:
        first, end = (len(self.across) * r // self.ranks for r in (rank, rank + 1))
        if end - first < 2:
            return np.arange(first, end)
        bands = -(-(end - first - 1) // (BAND + 1))
        return first + np.arange(bands + 1) * (end - first - 1) // bands

    def nodes(self, rank: int) -> Integers:
        columns, rows = len(self.along), len(self.across)
        next_column, next_row = (rows, 1) if self._transposed else (1, columns)
        line, separators = np.arange(columns) * next_column, self.separators(rank)
        blocks = [separators[:, None] * next_row + line]
        blocks += [line[:, None] + np.arange(a + 1, b) * next_row for a, b in pairwise(separators)]
        return np.concatenate([block.ravel() for block in blocks])

"""Which rank owns which nodes. Each keeps its own in the order of the mesh."""

from dataclasses import dataclass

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

    A strip starts and ends with a separator row, and has bands of rows between separators.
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

    def rows(self, rank: int) -> Integers:
        count = len(self.across)
        return np.arange(count * rank // self.ranks, count * (rank + 1) // self.ranks)

    def separators(self, rank: int) -> Integers:
        rows = self.rows(rank)
        if len(rows) < 2:
            return rows
        bands = -(-(len(rows) - 1) // (BAND + 1))
        return rows[np.arange(bands + 1) * (len(rows) - 1) // bands]

    def nodes(self, rank: int) -> Integers:
        own, whole = self.rows(rank), np.arange(len(self.along))
        xs, ys = (own, whole) if self._transposed else (whole, own)
        return (ys[:, None] * len(self.axes[0]) + xs).ravel()

    def strides(self, rank: int) -> list[int]:
        """How far apart a rank keeps neighbouring rows, and neighbouring nodes of a row."""
        return [1, len(self.rows(rank))] if self._transposed else [len(self.along), 1]

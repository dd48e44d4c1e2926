"""Which rank has which cells and nodes. Each keeps its own nodes in the order of the mesh.

DOLFINx's graph partitioner cuts a mesh. A rectangle is cut into the strips that its solver needs.
"""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.geometry.mesh import Mesh

BAND = 16  # the most rows between two separators; LANES in cosine.c
_FEWEST_CELLS = 16  # for each rank, below which a graph partitioner may fail


def ranks_of_cells(mesh: Mesh, ranks: int) -> Integers | None:
    """None leaves it to the graph partitioner."""
    if ranks == 1:
        return None
    if len(mesh.axes) == 2:
        owners = np.empty(len(mesh.points), dtype=np.int64)
        for rank in range(ranks):
            owners[Strips(mesh.axes, ranks).nodes(rank)] = rank
        return owners[mesh.cells[:, 0]]
    if mesh.dim == 1 or len(mesh.cells) < _FEWEST_CELLS * ranks:
        return np.arange(len(mesh.cells)) * ranks // len(mesh.cells)
    return None


def nodes_by_rank(mesh: Mesh, cells: list[Integers]) -> list[Integers]:
    """From each rank's cells. A shared node goes to the lowest rank, for linalg/dissection.py."""
    if len(mesh.axes) == 2:
        return [Strips(mesh.axes, len(cells)).nodes(rank) for rank in range(len(cells))]
    owners = np.empty(len(mesh.points), dtype=np.int64)
    for rank in reversed(range(len(cells))):
        owners[cells[rank]] = rank
    return [np.flatnonzero(owners == rank) for rank in range(len(cells))]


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

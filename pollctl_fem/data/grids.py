"""A raster, whatever the format of its file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.data.times import Moment


@dataclass(frozen=True)
class Grid:
    """Cells between lines of constant u and v, which are an affine image of the CRS's x and y.

    Its values are read a window at a time, while the file is open.
    """

    path: Path
    to_grid: Floats  # (2, 3): (u, v) = to_grid @ (x, y, 1)
    columns: Floats  # the u of the cells' edges, ascending
    rows: Floats  # and their v
    # Some rows and columns of each of the selected layers of one time, with NaN for no data.
    read: Callable[[slice, slice, int], Iterator[Floats]]
    crs: str | None  # as the file declares it
    units: str | None
    packing: tuple[float, float]  # a value is stored × the first + the second
    points_north: bool = False  # it says that a vector's components are eastward and northward
    notes: list[str] = field(default_factory=list)
    moments: list[Moment] = field(default_factory=list)  # if the field names a dimension of time

    def coordinates(self, points: Floats) -> Floats:
        return points @ self.to_grid[:, :2].T + self.to_grid[:, 2]

    def stored(self, values: Floats) -> Floats:
        """The numbers that a packed file holds for some values."""
        scale, offset = self.packing
        return np.round((values - offset) / scale, 4)

    def corners(self) -> Floats:
        """The x and y of the whole grid's corners."""
        ends = np.array([(u, v) for u in self.columns[[0, -1]] for v in self.rows[[0, -1]]])
        return np.linalg.solve(self.to_grid[:, :2], (ends - self.to_grid[:, 2]).T).T

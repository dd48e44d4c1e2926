"""A coarse model of a problem on any mesh, in which to seek its basins cheaply.

The nodes in each box of a grid are merged into a group, but not across the edge of a region.
Weights add up, and fields and kernels are averaged. Between two groups whose centres lie D apart,

    conductance = Σ −S_ij (x_j − x_i)·D / |D|²        over the nodes i of one and j of the other

which is the length of their border over their distance, as in finite volumes.
"""

from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem.assembly import Rows
from pollctl_fem.fem.kernels.operators import Constant, Kernel, Local, LowRank
from pollctl_fem.fem.problem import Ground, Problem
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import MPI

BOXES = {1: 64, 2: 289}  # by dimension


def is_worthwhile(space: Space) -> bool:
    return space.nodes > 4 * BOXES[space.points.shape[1]]


class Groups:
    """Collective. `labels` has the group of each of this rank's nodes."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._space = space = problem.space
        area = space.integral(np.ones_like(space.weights))
        regions = np.array([space.gather(row) for row in problem.admissible.inside])
        is_root = space.comm.rank == 0
        self._whole = _labels(space.mesh.points, regions, _tidy(area)) if is_root else None
        self.labels = space.scatter(lambda: self._whole).astype(int)  # type: ignore[arg-type,return-value]
        self.count = space.comm.bcast(self._whole.max() + 1 if self._whole is not None else 0)
        self._weights = space.sum(self._integrals(np.ones_like(space.weights)))

    def mean(self, fields: Floats) -> Floats:
        """Over each group, on every rank, of an array whose last axis is the nodes."""
        rows = fields.reshape(int(np.prod(fields.shape[:-1])), fields.shape[-1])
        sums = self._space.sum(np.array([self._integrals(row) for row in rows]))
        return _tidy(sums / self._weights).reshape(*fields.shape[:-1], self.count)

    def ground(self) -> Ground:
        """On every rank, for that rank alone."""
        fine = self._problem.ground
        points = self.mean(self._space.points.T).T
        space = _Merged(points, _tidy(self._weights), self._stiffness(points))
        data = {}
        for name, values in fine.data.items():
            data[name] = self.mean(values) if name in fine.varying else values
        return Ground(
            space=space,
            inside=self.mean(fine.inside),
            initial=self.mean(fine.initial),
            kernels={name: self._kernel(one, space) for name, one in fine.kernels.items()},
            data=data,
            varying=fine.varying,
        )

    def _integrals(self, field: Floats) -> Floats:
        return np.bincount(self.labels, self._space.weights * field, self.count).astype(float)

    def _stiffness(self, centres: Floats) -> Rows:
        space, rows = self._space, self._space.stiffness
        columns, index = np.unique(rows.columns, return_inverse=True)
        wanted, answers = space.comm.gather(columns), None
        if self._whole is not None:
            nodes = [space.order[positions] for positions in wanted or ()]
            answers = [(self._whole[own], space.mesh.points[own]) for own in nodes]
        labels, points = space.comm.scatter(answers)

        row = np.repeat(np.arange(len(self.labels)), np.diff(rows.starts))
        ours, theirs = self.labels[row], labels[index]
        crosses = ours != theirs
        ours, theirs = ours[crosses], theirs[crosses]
        edges = points[index[crosses]] - space.points[row[crosses]]
        apart = centres[theirs] - centres[ours]
        # One group may lie around another, and share its centre.
        squared = np.maximum((apart**2).sum(axis=1), (edges**2).sum(axis=1))
        parts = -rows.values[crosses] * np.abs((edges * apart).sum(axis=1)) / squared
        conductances = np.zeros((self.count, self.count))
        np.add.at(conductances, (ours, theirs), parts)
        conductances = space.sum(conductances)
        conductances = _tidy(np.maximum(conductances + conductances.T, 0) / 2)
        matrix = np.diag(conductances.sum(axis=1)) - conductances
        is_entry = (matrix != 0) | np.eye(self.count, dtype=bool)
        starts = np.append(0, np.cumsum(is_entry.sum(axis=1)))
        return Rows(starts, is_entry.nonzero()[1], matrix[is_entry])

    def _kernel(self, kernel: Kernel, coarse: Space) -> Kernel:
        if isinstance(kernel, Constant):
            return Constant(coarse, kernel.value)
        if isinstance(kernel, Local):
            return Local(coarse)
        received, columns = np.empty_like(self._space.weights), []
        for group, weight in enumerate(self._weights):
            kernel.apply(self._space.weights * (self.labels == group) / weight, received)
            columns.append(self.mean(received))
        sources, sizes, receivers = np.linalg.svd(np.array(columns))
        kept = sizes >= 1e-4 * sizes[0]
        return LowRank(coarse, receivers[kept], (sources * sizes).T[kept])


class _Merged(Space):
    """The groups as the nodes of a space, which has no mesh."""

    def __init__(self, points: Floats, weights: Floats, stiffness: Rows) -> None:
        self.comm, self.points, self.weights, self.stiffness = (
            MPI.COMM_SELF,
            points,
            weights,
            stiffness,
        )
        self.nodes, self.axes, self.notes = len(weights), (), []
        self.diameter = float(np.linalg.norm(np.ptp(points, axis=0)))
        self.counts, self.ids = np.array([self.nodes]), np.arange(self.nodes)


def _labels(points: Floats, regions: Floats, area: float) -> Integers:
    dim, low, extent = points.shape[1], points.min(axis=0), np.ptp(points, axis=0)
    along = np.maximum(np.round(extent / (area / BOXES[dim]) ** (1 / dim)), 1)
    boxes = np.minimum(np.floor((points - low) / extent * along + 1e-9), along - 1)
    labels = np.zeros(len(points), dtype=np.int64)
    for column in (*boxes.T, *regions):
        labels = np.unique(
            labels * (int(column.max()) + 1) + column.astype(int), return_inverse=True
        )[1]
    return labels


def _tidy(values: Any) -> Any:
    """Without the round-off that depends on the number of ranks."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**24), exponents - 24)

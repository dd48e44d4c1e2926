"""Pick the nodes of most value within a budget of area. Serial."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import InputError


class Selector:
    """With a `feature` size, every region is a union of discs of that diameter."""

    def __init__(self, points: Floats, weights: Floats, allowed: Flags, feature: float) -> None:
        self.weights, self._allowed = weights, allowed
        self._discs = _discs(points, allowed, feature / 2) if feature > 0 else None

    def require_room(self, budget: float) -> None:
        pieces = self.weights[self._allowed] if self._discs is None else self._discs @ self.weights
        if not len(pieces):
            raise InputError(
                "no disc of the smallest feature size fits where action is allowed. Reduce it."
            )
        if pieces.min() > budget:
            raise InputError(
                f"the area is too small for one piece, which takes "
                f"{pieces.min() / self.weights.sum():.3g} "
                "of the domain. Raise the area, reduce the feature size, or refine the mesh."
            )

    def select(self, values: Floats, budget: float) -> Flags:
        """`values` are per unit of area."""
        # Rounding lets equal nodes, as on a symmetric map, tie in the same way on any ranks.
        values = np.round(values / (np.abs(values).max() or 1), 9)
        return self._nodes(values, budget) if self._discs is None else self._union(values, budget)

    def _nodes(self, values: Floats, budget: float) -> Flags:
        order = np.argsort(-values, kind="stable")
        order = order[(self._allowed & (values > 0))[order]]
        region = np.zeros(len(values), dtype=bool)
        while len(order):  # small nodes, as on the boundary, may fit where the next one does not
            count = np.searchsorted(np.cumsum(self.weights[order]), budget, side="right")
            region[order[:count]] = True
            budget -= self.weights[order[:count]].sum()
            order = order[count:][self.weights[order[count:]] <= budget]
        return region

    def _union(self, values: Floats, budget: float) -> Flags:
        """Keep adding the disc whose uncovered part has the highest mean value."""
        assert self._discs is not None
        by_node = self._discs.T.tocsr()
        amounts = np.column_stack([self.weights * values, self.weights, np.ones(len(values))])
        left = self._discs @ amounts  # each disc's uncovered value, area and node count
        region = np.zeros(len(values), dtype=bool)
        while len(
            fits := np.flatnonzero((left[:, 2] > 0) & (left[:, 1] <= budget) & (left[:, 0] > 0))
        ):
            nodes = self._discs[fits[np.round(left[fits, 0] / left[fits, 1], 9).argmax()]].indices
            nodes = nodes[~region[nodes]]
            region[nodes] = True
            budget -= self.weights[nodes].sum()
            left -= by_node[nodes].T @ amounts[nodes]
        return region


def _discs(points: Floats, allowed: Flags, radius: float) -> scipy.sparse.csr_matrix:
    """A row for each disc whose nodes are all allowed, with centres about radius / 6 apart."""
    centres = points[np.unique(np.floor(points / (radius / 6)), axis=0, return_index=True)[1]]
    members = KDTree(points).query_ball_point(centres, radius * (1 + 1e-9))
    members = [nodes for nodes in members if allowed[nodes].all()]
    starts = np.cumsum([0, *map(len, members)])
    columns = np.concatenate([[], *members]).astype(np.int64)
    return scipy.sparse.csr_matrix(
        (np.ones(len(columns)), columns, starts), (len(members), len(points))
    )

"""The sparse form of a kernel: the entries above a threshold, found within a reach."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pollctl_fem.arrays import Floats
from pollctl_fem.transport.kernels.probes import PAIRS, Line, Samples
from pollctl_fem.transport.kernels.sampled import Values


@dataclass(frozen=True)
class Support:
    threshold: float
    reach: float
    entries: float  # an estimate, for all the rows
    error: float


def find_support(samples: Samples, tolerance: float) -> Support:
    points, weights = samples.points, samples.weights

    def distances(line: Line) -> Floats:
        return np.linalg.norm(points - points[line.node], axis=1)

    largest = max(float(line.values @ weights) for line in samples.lines(0))
    threshold = tolerance * largest / weights.sum()
    for i, j in samples.blocks((len(points), len(points)), seed=0):
        apart = np.linalg.norm(points[j] - points[i], axis=-1)
        apart *= samples.values(points[j], points[i]) > threshold
        samples.suspects.add(int(j[apart.argmax() % len(j)]))
    spans, counts = [], []
    for line in samples.lines(0):
        matters = line.values > threshold
        spans.append(distances(line)[matters].max(initial=0))
        counts.append(matters.sum())
    # Where it is affordable, look at every pair instead of trusting the sampled reach.
    reach = np.inf if len(points) ** 2 < 10 * PAIRS else 1.25 * max(spans)

    def kept(line: Line) -> Floats:
        return line.values * ((line.values > threshold) & (distances(line) <= reach))

    entries = float(np.mean(counts)) * len(points)
    return Support(threshold, reach, entries, samples.error(kept, seed=1)[0])


def sparse_rows(values: Values, sources: Floats, receivers: Floats, support: Support) -> Any:
    """The receivers' rows, evaluated for one cluster of neighbours at a time."""
    shape = (len(receivers), len(sources))
    if not len(receivers):
        return scipy.sparse.csr_matrix(shape)
    tree, order = KDTree(sources), KDTree(receivers, leafsize=32).indices
    blocks = []
    for cluster in np.array_split(order, -(-len(order) // 32)):
        centre = receivers[cluster].mean(axis=0)
        radius = np.linalg.norm(receivers[cluster] - centre, axis=1).max()
        farthest = 1.001 * radius + support.reach
        near = np.array(tree.query_ball_point(centre, farthest, return_sorted=True))
        block = values(sources[near][None], receivers[cluster][:, None])
        keep = block > support.threshold
        if np.isfinite(support.reach):  # the same entries, however the ranks cluster their nodes
            offsets = sources[near][None] - receivers[cluster][:, None]
            keep &= np.einsum("ijk,ijk->ij", offsets, offsets) <= support.reach**2
        starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
        csr = (block[keep], near[keep.nonzero()[1]], starts)
        blocks.append(scipy.sparse.csr_matrix(csr, shape=(len(cluster), len(sources))))
    rows = scipy.sparse.vstack(blocks, format="csr")
    del blocks
    return rows[np.argsort(order)]

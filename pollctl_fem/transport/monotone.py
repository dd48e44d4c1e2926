"""Rearrange the matrix of the transport, so that it keeps a state non-negative.

Any matrix that conserves the total is a conductance g and a flow q between pairs of nodes:

    (K x)_i = Σ_j g_ij (x_i − x_j) + q_ij (x_i + x_j) / 2        g_ji = g_ij,  q_ji = −q_ij

M + Δt K has a non-negative inverse if g ≥ |q|/2 for every pair. Three steps lead there:

1. A quadrilateral's stiffness towards its hourglass mode, which no linear function has, is free.
   It changes by as little as keeps the cell's conductances non-negative.
2. In each cell, the wind flows through the pairs in proportion to their conductances, with the
   same net flow from each node as its form gives. So |q|/2g is the pair's Péclet number |v·e|/2d.
3. Where g is still too small, it is raised to |q|/2.

The first two keep the order of the scheme. The third adds diffusion, and is reported.
"""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.sparse import Rows

# A quadrilateral's corners, in DOLFINx's order, have these signs in its hourglass mode.
_SIGNS = np.array([1, -1, -1, 1])
_SIDES, _DIAGONALS = ([0, 0, 1, 2], [1, 2, 3, 3]), ([0, 1], [3, 2])


def conducting(stiffness: Floats, corners: Floats) -> Floats:
    """Step 1, on the cells' matrices of a diffusion."""
    if stiffness.shape[1] < 4:
        return stiffness
    mode = _SIGNS * _opposite_areas(corners)
    hourglass = mode[:, :, None] * mode[:, None, :]

    def cancelling(rows: list[int], columns: list[int]) -> Floats:
        return -stiffness[:, rows, columns] / hourglass[:, rows, columns]

    least, most = cancelling(*_SIDES).max(axis=1), cancelling(*_DIAGONALS).min(axis=1)
    return stiffness + np.minimum(np.maximum(least, 0), most)[:, None, None] * hourglass


def _opposite_areas(corners: Floats) -> Floats:
    """For each corner, twice the area of the triangle of the other three."""
    others = corners[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]]
    a, b = others[:, :, 1] - others[:, :, 0], others[:, :, 2] - others[:, :, 0]
    return np.abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def flows(advection: Floats, stiffness: Floats) -> Floats:
    """Step 2: each cell's q, from its matrices of the advection and of a diffusion of 1."""
    grounded = stiffness + stiffness[:, :1, :1]  # this fixes the potential's constant
    potential = np.linalg.solve(grounded, advection.sum(axis=2, keepdims=True))
    return stiffness * (potential.swapaxes(1, 2) - potential)


def upwinded(conductances: Floats, flows: Floats) -> Floats:
    """Step 3."""
    return np.maximum(conductances, np.abs(flows) / 2)


def matrix(pattern: Rows, conductances: Floats, flows: Floats) -> Rows:
    """K, from g and q at the pattern's entries. Both are 0 on the diagonal."""
    return pattern.holding(flows / 2 - conductances, pattern.sums(conductances + flows / 2))

"""Interpolate between scattered sites: linear on their Delaunay triangles, and level beyond."""

import contextlib

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from pollctl_fem.arrays import Floats, Integers

FEWEST_TO_THIN = 50_000
_NEIGHBOURS = 6


def interpolate(sites: Floats, values: Floats, points: Floats) -> Floats:
    """Outside the hull of the sorted `sites`, take the value at the hull's nearest point."""
    if len(sites) > max(FEWEST_TO_THIN, 3 * _NEIGHBOURS * len(points)) and sites.shape[1] == 2:
        with contextlib.suppress(QhullError):
            needed = needed_sites(sites, points)
            sites, values = sites[needed], values[needed]
    try:
        triangles = Delaunay(sites)
        result, hull = LinearNDInterpolator(triangles, values)(points), triangles.convex_hull
    except (QhullError, ValueError):  # the sites lie on one line
        along = sites[-1] - sites[0]
        order = np.argsort(sites @ along)
        return np.interp(points @ along, sites[order] @ along, values[order])
    beyond = np.flatnonzero(np.isnan(result))
    best = np.full(len(beyond), np.inf)
    for a, b in hull:
        edge, offset = sites[b] - sites[a], points[beyond] - sites[a]
        along = (offset @ edge / (edge @ edge)).clip(0, 1)
        distance = np.linalg.norm(offset - along[:, None] * edge, axis=1)
        closer = distance < best
        result[beyond[closer]] = values[a] + along[closer] * (values[b] - values[a])
        best = np.minimum(best, distance)
    return result.clip(min(values.min(), 0))  # round-off


def needed_sites(sites: Floats, points: Floats) -> Integers:
    """Few sites that give the points the same triangles as all of them, which would take long.

    A triangle of the few is one of all the sites if none of those lies within its circumcircle.
    """
    tree = KDTree(sites, balanced_tree=False)
    hull, near = ConvexHull(sites).vertices, tree.query(points, _NEIGHBOURS)[1]
    needed, pending, intruders = [hull, near.ravel()], np.arange(len(points)), hull
    while len(pending):
        chosen = np.union1d(intruders, near[pending])
        triangles = Delaunay(sites[chosen])
        holding = triangles.find_simplex(points[pending])
        pending, corners = pending[holding >= 0], chosen[triangles.simplices[holding[holding >= 0]]]
        centres, radii = _circumcircles(sites[corners])
        distances, nearest = tree.query(centres, _NEIGHBOURS)
        is_new = (distances < radii[:, None] * (1 - 1e-9)) & ~np.isin(nearest, chosen)
        needed.append(corners[~is_new.any(axis=1)].ravel())
        pending, intruders = pending[is_new.any(axis=1)], np.union1d(intruders, nearest[is_new])
    return np.unique(np.concatenate(needed))


def _circumcircles(corners: Floats) -> tuple[Floats, Floats]:
    """The centres and the radii."""
    a, b, c = (corners @ np.array([1, 1j])).T
    twice_area = ((b - a).conj() * (c - a)).imag
    twice_area[twice_area == 0] = np.inf  # which gives a circle that holds nothing
    offset = (abs(b - a) ** 2 * (c - a) - abs(c - a) ** 2 * (b - a)) / twice_area / 2j
    return np.column_stack([(a + offset).real, (a + offset).imag]), abs(offset)

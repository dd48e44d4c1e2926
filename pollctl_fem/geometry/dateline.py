"""Polygons in degrees that cross the date line without being cut there."""

from typing import Any

import numpy as np
import shapely

from pollctl_fem.arrays import Floats

_LONGEST_EDGE = 270  # degrees; a longer edge is a short one that goes the other way round
_ALL_ROUND = 359.99


def longest_step(polygon: Any) -> float:
    """In longitude, leaving aside edges that go all the way round."""
    steps = np.abs(np.diff(np.asarray(polygon.exterior.coords)[:, 0]))
    return float(steps[steps < _ALL_ROUND].max(initial=0))


def unwrapped(polygon: Any) -> Any:
    """The polygon with longitudes that run on past 180, or itself if it has no need.

    Raises ValueError for a ring round a pole, which is no polygon in degrees.
    """
    west, _, east, _ = polygon.bounds
    if not _LONGEST_EDGE < east - west <= 360:
        return polygon
    shell = _ring(np.asarray(polygon.exterior.coords))
    if shell is None:
        return polygon
    holes = []
    for interior in polygon.interiors:
        given = np.asarray(interior.coords)
        hole = given if (moved := _ring(given)) is None else moved
        holes.append(hole - [360 * np.floor((hole[0, 0] - shell[:, 0].min()) / 360), 0])
    return shapely.Polygon(shell, holes)


def _ring(points: Floats) -> Floats | None:
    steps = np.diff(points[:, 0])
    jumps = np.where(np.abs(steps) > _LONGEST_EDGE, np.sign(steps), 0)
    if not jumps.any():
        return None
    moved = points.copy()
    moved[1:, 0] -= 360 * np.cumsum(jumps)
    if moved[:, 0].max() > 360:
        moved[:, 0] -= 360
    if jumps.sum() == 0 and shapely.Polygon(moved).area > 0:
        return moved
    if (
        np.abs(steps[jumps != 0]) > _ALL_ROUND
    ).all():  # a band, or a cap that is closed at its pole
        return None
    raise ValueError("a ring goes round a pole")

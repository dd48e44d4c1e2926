"""Map coordinates onto the plane of the mesh."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import InputError

LON_LAT = "OGC:CRS84"
PLANE = "plane"  # as a CRS: take the coordinates as they are
_METRES_PER_DEGREE = 111_000


@functools.lru_cache(maxsize=32)
def _parsed(crs: str) -> Any:
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'no CRS is known as {crs!r:.80}. For `crs`, use a code such as "EPSG:3035", a PROJ '
            f'string, WKT, or "{PLANE}".'
        ) from None


def name_of(crs: str) -> str:
    return crs if len(crs) < 40 else _parsed(crs).name


def is_geographic(crs: str) -> bool:
    return _parsed(crs).is_geographic


def looks_like_degrees(points: Floats) -> bool:
    return bool((np.abs(points) <= [360, 90]).all())


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    try:
        return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{name_of(source)} cannot be converted to {name_of(target)}: one is not tied to the "
            f'Earth. Name the true system with `crs`, or write crs = "{PLANE}".'
        ) from None


def transform(points: Floats, source: str, target: str) -> Floats:
    """Points given east first, as GeoJSON has them whatever their CRS."""
    x, y = points.T if len(points) > 1 else points.T.tolist()  # pyproj warns of an array of one
    return np.column_stack(_transformer(source, target).transform(x, y))


def overruled(name: str, declared: str | None, stated: str | None) -> list[str]:
    """A note, if the user states another CRS than the file does."""
    if not (declared and stated) or stated == PLANE:
        return []
    try:
        if _parsed(declared).equals(_parsed(stated), ignore_axis_order=True):
            return []
        return [f"{name} says that it is in {name_of(declared)}, and `crs` overrules that"]
    except InputError:  # which may be why the user states one
        return []


def require_projected(crs: str) -> str:
    _transformer(crs, LON_LAT)
    if is_geographic(crs):
        raise InputError(
            f"domain.crs = {crs!r} is in degrees, which are not lengths. Project the mesh first, "
            "or give the region as domain.outline."
        )
    return crs


def require_plausible(points: Floats, path: Path, crs: str) -> list[str]:
    """Refuse coordinates that cannot be in that CRS. Returns a note if they hardly can."""
    degrees, system = transform(points, crs, LON_LAT), _parsed(crs)
    if not looks_like_degrees(points if system.is_geographic else degrees):
        what = "longitude and latitude" if system.is_geographic else f"in {name_of(crs)}"
        raise InputError(
            f"{path}: the coordinates are not {what}; they reach {np.abs(points).max():.6g}. Name "
            f'their true system with `crs`, or take them as they are with crs = "{PLANE}".'
        )
    if not system.is_projected or system.area_of_use is None:
        return []
    west, south, east, north = system.area_of_use.bounds
    lon, lat = np.median(degrees, axis=0)
    is_far = (lon - west + 20) % 360 > (east - west) % 360 + 40 or not south - 10 < lat < north + 10
    is_far &= east - west < 360 or not south - 10 < lat < north + 10
    if looks_like_degrees(points) and system.axis_info[0].unit_conversion_factor <= 1:
        raise InputError(
            f"{path}: the coordinates look like degrees, and not like the "
            f"{system.axis_info[0].unit_name}s of {name_of(crs)}. If they are degrees, the CRS is "
            "EPSG:4326."
        )
    where = f"lies at {lon:.1f}°E, {lat:.1f}°N, far from where {name_of(crs)} is meant for"
    return [f"{path.name} {where}; check its CRS and its units"] if is_far else []


def merged(shapes: Any) -> Any:
    """One valid MultiPolygon over the areas among `shapes`, whatever their order and winding."""
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(np.asarray(shapes, object))))
    union = shapely.union_all([part for part in parts if part.area > 0])
    return shapely.normalize(shapely.MultiPolygon(list(shapely.get_parts(union))))


def flattened(shape: Any, path: Path, crs: str, notes: list[str]) -> tuple[Any, str]:
    """The shape in kilometres on an equal-area plane that is centred on it, and that plane."""
    corners = shapely.get_coordinates(shape)
    notes += require_plausible(corners, path, crs)
    areas = shapely.area(parts := shapely.get_parts(shape))
    mainland = np.repeat(areas >= areas.max() / 20, shapely.get_num_coordinates(parts))
    plane = _equal_area(transform(corners[mainland], crs, LON_LAT))
    [moved] = _moved([shape], path, crs, plane, np.ptp(corners, axis=0).max() / 200)
    return moved, plane


def onto(shapes: Any, path: Path, crs: str, target: str, notes: list[str]) -> Any:
    """An array of shapes, in another CRS."""
    if not len(corners := shapely.get_coordinates(shapes)):
        return shapes
    notes += require_plausible(corners, path, crs)
    unit = (
        _METRES_PER_DEGREE
        if is_geographic(crs)
        else _parsed(crs).axis_info[0].unit_conversion_factor
    )
    return _moved(shapes, path, crs, target, min(np.ptp(corners, axis=0).max() / 200, 20e3 / unit))


def _moved(shapes: Any, path: Path, crs: str, target: str, longest: float) -> Any:
    dense = shapely.segmentize(shapes, longest)  # long edges bend when projected
    moved = shapely.transform(dense, lambda points: transform(points, crs, target))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(
            f"{path} covers too much of the globe for one map. Pick a part with `where`."
        )
    for index, shape in enumerate(moved):
        moved[index] = merged(shape)
    return moved


def near(shapes: Any, crs: str, points: Floats, target: str) -> Flags:
    """Which shapes may reach the points, which are in the CRS `target`. The others need no work."""
    there = transform(points, target, crs)
    if not np.isfinite(there).all():
        return np.ones(len(shapes), dtype=bool)
    shifts = [0]
    if is_geographic(crs):
        there[:, 0], shifts = continuous(there[:, 0]), [-360, 0, 360]
    margin = 0.1 * np.ptp(there, axis=0)
    low, high = there.min(axis=0) - margin, there.max(axis=0) + margin
    boxes = [shapely.box(low[0] + shift, low[1], high[0] + shift, high[1]) for shift in shifts]
    return np.any([shapely.intersects(box, shapes) for box in boxes], axis=0)


def continuous(longitudes: Floats) -> Floats:
    """Within 180° of their middle, and so with no jump at the date line."""
    middle = np.angle(np.exp(1j * np.radians(longitudes)).mean(), deg=True)
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def _equal_area(degrees: Floats) -> str:
    """Lambert's azimuthal projection about the middle."""
    lon, lat = continuous(degrees[:, 0]), degrees[:, 1]
    lon0, lat0 = ((values.min() + values.max()) / 2 for values in (lon, lat))
    if np.ptp(lon) > 270 and np.abs(lat).min() > 45:  # it surrounds a pole
        lon0, lat0 = np.float64(0), np.copysign(90, lat0)
    return f"+proj=laea +lon_0={lon0:.2f} +lat_0={lat0:.2f} +datum=WGS84 +units=km"

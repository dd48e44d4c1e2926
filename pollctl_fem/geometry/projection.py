"""Map coordinates onto the plane of the mesh."""

from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from pollctl_fem.arrays import Floats
from pollctl_fem.data.geojson import merged
from pollctl_fem.errors import InputError

LON_LAT = "OGC:CRS84"
PLANE = "plane"  # as a CRS: take the coordinates as they are


def transform(points: Floats, source: str, target: str) -> Floats:
    """Points given east first, as GeoJSON has them whatever their CRS."""
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"cannot convert from the CRS {source!r} to {target!r}. Set crs to a code such as "
            '"EPSG:3035".'
        ) from None
    return np.column_stack(transformer.transform(*points.T.tolist()))


def require_projected(crs: str) -> str:
    transform(np.zeros((1, 2)), crs, LON_LAT)
    if pyproj.CRS(crs).is_geographic:
        raise InputError(
            f"domain.crs = {crs!r} is in degrees, which are not lengths. Project the mesh first, "
            "or give the region as domain.outline."
        )
    return crs


def project(shape: Any, path: Path, crs: str | None, target: str | None = None) -> tuple[Any, str]:
    """The shape in `target`, or else in kilometres on an equal-area plane centred on it."""
    corners = shapely.get_coordinates(shape)
    degrees = transform(corners, crs, LON_LAT) if crs else corners
    if not (np.abs(degrees) <= [360, 90]).all():
        raise InputError(
            f"{path}: the coordinates are not {'in ' + crs if crs else 'longitude and latitude'}. "
            f'Name their CRS, as in crs = "EPSG:3035", or set crs = "{PLANE}".'
        )
    areas = shapely.area(parts := shapely.get_parts(shape))
    mainland = np.repeat(areas >= areas.max() / 20, shapely.get_num_coordinates(parts))
    plane = target or _equal_area(degrees[mainland])
    # Long edges bend when projected.
    dense = shapely.segmentize(shape, np.ptp(corners, axis=0).max() / 200)
    moved = shapely.transform(dense, lambda points: transform(points, crs or LON_LAT, plane))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(
            f"{path} covers too much of the globe for one map. Pick a part with where."
        )
    return merged(moved), plane


def _equal_area(degrees: Floats) -> str:
    """Lambert's azimuthal projection about the middle, also across the date line."""
    lon, lat = degrees.T
    mean = np.angle(np.exp(1j * np.radians(lon)).mean(), deg=True)
    lon = (lon - mean + 180) % 360 - 180 + mean
    lon0, lat0 = ((values.min() + values.max()) / 2 for values in (lon, lat))
    return f"+proj=laea +lon_0={lon0:.2f} +lat_0={lat0:.2f} +datum=WGS84 +units=km"

"""A variable of a NetCDF file that follows the CF conventions, as a grid."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from pollctl_fem import libraries
from pollctl_fem.arrays import Floats
from pollctl_fem.data import filters
from pollctl_fem.data.dimensions import attribute, exact, moments_of, picks_of
from pollctl_fem.data.grids import Grid
from pollctl_fem.data.times import Moment
from pollctl_fem.errors import InputError, listing, reason
from pollctl_fem.scenario.files import Raster

# What marks a horizontal axis: its units, its standard name, or its own name.
_AXES = {
    "lon": re.compile(r"degrees?_?e(ast)?|longitude|long?"),
    "lat": re.compile(r"degrees?_?n(orth)?|latitude|lat"),
    "x": re.compile(r"projection_x_coordinate|grid_longitude|rlon|easting|x"),
    "y": re.compile(r"projection_y_coordinate|grid_latitude|rlat|northing|y"),
}
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}


@contextlib.contextmanager
def open_grid(field: Raster) -> Iterator[Grid]:
    """netCDF4 unpacks the values, and masks those that the conventions call missing."""
    path = field.raster
    netcdf = libraries.geo("netCDF4", f"reading {path.name}")
    with netcdf.Dataset(path) as file:
        _require_whole(path, file)
        variable, (east, north) = _variable(path, file, field.variable)
        crs = _crs(path, file, variable, _kind(east), field.crs)
        across, down = east.dimensions[0], north.dimensions[0]
        others = [name for name in variable.dimensions if name not in (across, down)]
        time = field.time and filters.require(field.time, others, path, "among its dimensions")
        picks, notes = picks_of(path, file, others, time, field, netcdf.num2date)
        by_time, moments = [picks], list[Moment]()
        if time:
            axis = others.index(time)
            by_time = [[*picks[:axis], [index], *picks[axis + 1 :]] for index in picks[axis]]
            moments, remarks = moments_of(path, file, variable, time, picks[axis], netcdf.num2date)
            notes += remarks
        is_turned = variable.dimensions.index(across) < variable.dimensions.index(down)

        count, first = len(east), _westernmost(east)

        def read(rows: slice, columns: slice, when: int) -> Iterator[Floats]:
            start, stop = first + columns.start, first + columns.stop
            runs = [(start, min(stop, count)), (max(start - count, 0), stop - count)]
            for layer in itertools.product(*by_time[when]):
                place = {down: rows} | dict(zip(others, layer, strict=True))
                yield np.hstack([read_run(place | {across: slice(a, b)}) for a, b in runs if a < b])

        def read_run(place: Mapping[str, slice | int]) -> Floats:
            values = variable[tuple(place[name] for name in variable.dimensions)]
            return np.ma.filled((values.T if is_turned else values).astype(float), np.nan)

        columns, x_factor = _edges(path, file, east, field.crs or crs)
        rows, y_factor = _edges(path, file, north, field.crs or crs)
        yield Grid(
            path=path,
            to_grid=np.array([[x_factor, 0, 0], [0, y_factor, 0]]),
            columns=columns,
            rows=rows,
            read=read,
            crs=crs,
            units=attribute(variable, "units") or None,
            packing=(
                float(getattr(variable, "scale_factor", 1)),
                float(getattr(variable, "add_offset", 0)),
            ),
            points_north=bool(
                re.search("eastward|northward", attribute(variable, "standard_name"))
            ),
            notes=notes,
            moments=moments,
        )


def _require_whole(path: Path, file: Any) -> None:
    """The classic format gives zeros for what lies beyond the end of the file."""
    if file.data_model.startswith("NETCDF3"):
        needed = sum(int(v.size) * v.dtype.itemsize for v in file.variables.values())
        if path.stat().st_size < needed:
            raise InputError(f"{path} is cut short. Copy or download it again.")


def _kind(axis: Any) -> str | None:
    """Which horizontal coordinate a variable is, if any."""
    for sign in (
        attribute(axis, "standard_name"),
        attribute(axis, "units"),
        axis.name,
        attribute(axis, "axis"),
    ):
        for kind, pattern in _AXES.items():
            if pattern.fullmatch(sign.lower()):
                return kind
    return None


def _horizontal(file: Any, variable: Any) -> tuple[Any, Any] | None:
    """The variable's coordinates towards the east and the north."""
    axes = {}
    for other in file.variables.values():
        if other.ndim == 1 and other.dimensions[0] in variable.dimensions:
            kind = _kind(other)
            if kind not in axes or other.name == other.dimensions[0]:
                axes[kind] = other
    for east, north in (("lon", "lat"), ("x", "y")):
        if east in axes and north in axes and axes[east].dimensions != axes[north].dimensions:
            return axes[east], axes[north]
    return None


def _variable(path: Path, file: Any, name: str | None) -> tuple[Any, tuple[Any, Any]]:
    maps = {}
    for key, variable in file.variables.items():
        is_numeric = getattr(variable.dtype, "kind", "") in ("i", "u", "f")
        if is_numeric and _kind(variable) is None and (axes := _horizontal(file, variable)):
            maps[key] = variable, axes
    if not maps and file.groups:
        raise InputError(
            f"{path} keeps its variables in groups ({listing(file.groups)}), which are not read. "
            "Save the one that you need as a file of its own."
        )
    if not maps:
        raise InputError(
            f"{path} has no variable over two axes, such as longitude and latitude. Regrid a "
            "curvilinear or unstructured grid first, as `cdo remapcon` or `gdalwarp` do."
        )
    if name is None and len(maps) > 1:
        raise InputError(f"{path} has several maps. Pick one with `variable`: {listing(maps)}.")
    return maps[filters.require(name or next(iter(maps)), list(maps), path, "among its maps")]


def _crs(path: Path, file: Any, variable: Any, kind: str | None, stated: str | None) -> str | None:
    name = attribute(variable, "grid_mapping").partition(":")[0]
    if name not in file.variables:
        return "OGC:CRS84" if kind == "lon" else None
    try:
        crs = pyproj.CRS.from_cf({key: file[name].getncattr(key) for key in file[name].ncattrs()})
    except (pyproj.exceptions.CRSError, KeyError) as error:
        if kind == "lon":
            return "OGC:CRS84"
        if stated:
            return None
        raise InputError(
            f"{path}: the grid mapping {name!r} is not understood{reason(error)}. Name its "
            " system with `crs`."
        ) from None
    return "OGC:CRS84" if kind == "lon" and not crs.is_geographic else crs.to_wkt()


def _edges(path: Path, file: Any, axis: Any, crs: str | None) -> tuple[Floats, float]:
    """The cells' edges in ascending order, and the factor from the CRS's coordinate to them."""
    first = _westernmost(axis)
    centres = np.roll(exact(axis[:]), -first)
    if _kind(axis) == "lon":
        centres = np.unwrap(centres, period=360)
    steps, bounds = np.diff(centres), file.variables.get(attribute(axis, "bounds"))
    has_bounds = bounds is not None and bounds.shape == (len(centres), 2)
    if not ((steps > 0).all() or (steps < 0).all()) or not (len(steps) or has_bounds):
        raise InputError(
            f"{path}: {axis.name} must have two or more values, which rise or fall throughout. "
            "Sort the file along it."
        )
    sign = -1.0 if (steps < 0).any() else 1.0
    if has_bounds:
        reach = np.roll(exact(bounds[:]), -first, axis=0) - centres[:, None]
        if _kind(axis) == "lon":
            reach = (reach + 180) % 360 - 180
        ends = np.sort(sign * (centres[:, None] + reach), axis=1)
        edges = np.append(ends[:, 0], ends[-1, 1])
    else:
        beyond = np.concatenate([[centres[0] - steps[0]], centres, [centres[-1] + steps[-1]]])
        edges = sign * (beyond[1:] + beyond[:-1]) / 2
    if _kind(axis) == "lat":
        edges = edges.clip(-90, 90)
    if not (np.diff(edges) > 0).all():
        raise InputError(f"{path}: the cells along {axis.name} overlap, or are empty. Regrid it.")
    return edges, sign * _unit_ratio(axis, crs)


def _westernmost(axis: Any) -> int:
    """Where the longitudes begin, in a file from 0 to 360 that was cropped around Greenwich."""
    steps = np.diff(exact(axis[:]))
    is_cropped = _kind(axis) == "lon" and (steps > 0).all() and (steps > 180).sum() == 1
    return int(steps.argmax()) + 1 if is_cropped else 0


def _unit_ratio(axis: Any, crs: str | None) -> float:
    """Files often give kilometres in a system of metres."""
    metres = _METRES.get(attribute(axis, "units").lower().removesuffix("s"))
    with contextlib.suppress(pyproj.exceptions.CRSError):  # that is reported where it is used
        if metres and crs and pyproj.CRS(crs).is_projected:
            return pyproj.CRS(crs).axis_info[0].unit_conversion_factor / metres
    return 1.0

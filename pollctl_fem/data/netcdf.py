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
from pollctl_fem.data.grids import Grid
from pollctl_fem.errors import InputError, listing, reason
from pollctl_fem.scenario.files import Raster
from pollctl_fem.scenario.text import comparable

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
        picks, notes = _picks(path, file, others, field, netcdf.num2date)
        is_turned = variable.dimensions.index(across) < variable.dimensions.index(down)

        count, first = len(east), _westernmost(east)

        def read(rows: slice, columns: slice) -> Iterator[Floats]:
            start, stop = first + columns.start, first + columns.stop
            runs = [(start, min(stop, count)), (max(start - count, 0), stop - count)]
            for layer in itertools.product(*picks):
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
            units=_text(variable, "units") or None,
            packing=(
                float(getattr(variable, "scale_factor", 1)),
                float(getattr(variable, "add_offset", 0)),
            ),
            points_north=bool(re.search("eastward|northward", _text(variable, "standard_name"))),
            notes=notes,
        )


def _text(item: Any, attribute: str) -> str:
    return str(item.getncattr(attribute)).strip() if attribute in item.ncattrs() else ""


def _require_whole(path: Path, file: Any) -> None:
    """The classic format gives zeros for what lies beyond the end of the file."""
    if file.data_model.startswith("NETCDF3"):
        needed = sum(int(v.size) * v.dtype.itemsize for v in file.variables.values())
        if path.stat().st_size < needed:
            raise InputError(f"{path} is cut short. Copy or download it again.")


def _kind(axis: Any) -> str | None:
    """Which horizontal coordinate a variable is, if any."""
    for sign in (
        _text(axis, "standard_name"),
        _text(axis, "units"),
        axis.name,
        _text(axis, "axis"),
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
    name = _text(variable, "grid_mapping").partition(":")[0]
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
    centres = np.roll(_exact(axis[:]), -first)
    if _kind(axis) == "lon":
        centres = np.unwrap(centres, period=360)
    steps, bounds = np.diff(centres), file.variables.get(_text(axis, "bounds"))
    has_bounds = bounds is not None and bounds.shape == (len(centres), 2)
    if not ((steps > 0).all() or (steps < 0).all()) or not (len(steps) or has_bounds):
        raise InputError(
            f"{path}: {axis.name} must have two or more values, which rise or fall throughout. "
            "Sort the file along it."
        )
    sign = -1.0 if (steps < 0).any() else 1.0
    if has_bounds:
        reach = np.roll(_exact(bounds[:]), -first, axis=0) - centres[:, None]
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
    steps = np.diff(_exact(axis[:]))
    is_cropped = _kind(axis) == "lon" and (steps > 0).all() and (steps > 180).sum() == 1
    return int(steps.argmax()) + 1 if is_cropped else 0


def _exact(values: Any) -> Floats:
    """Coordinates in single precision, as the decimals that they stand for."""
    plain = np.ma.getdata(values)
    return (plain.astype(str) if plain.dtype == np.float32 else plain).astype(float)


def _unit_ratio(axis: Any, crs: str | None) -> float:
    """Files often give kilometres in a system of metres."""
    metres = _METRES.get(_text(axis, "units").lower().removesuffix("s"))
    with contextlib.suppress(pyproj.exceptions.CRSError):  # that is reported where it is used
        if metres and crs and pyproj.CRS(crs).is_projected:
            return pyproj.CRS(crs).axis_info[0].unit_conversion_factor / metres
    return 1.0


def _picks(
    path: Path, file: Any, dimensions: list[str], field: Raster, to_dates: Any
) -> tuple[list[list[int]], list[str]]:
    """The indices to read along each of the other dimensions, and notes on them."""
    select: Mapping[str, Any] = {
        filters.require(key, dimensions, path, "to select by"): wanted
        for key, wanted in (field.select or {}).items()
    }
    picks, notes = [], []
    for name in dimensions:
        labels = _labels(file, name, to_dates)
        if labels is None:
            labels = [str(index) for index in range(len(file.dimensions[name]))]
            if len(labels) > 1:
                notes.append(
                    f"{path.name} gives no values for {name}, so `select` counts its "
                    f"{len(labels)} places from 0"
                )
        if name not in select and len(labels) != 1:
            raise InputError(
                f"{path} has {len(labels)} values of {name}: {listing(labels, most=8)}. Pick one, "
                f"by adding {name} to `select`."
            )
        found = _matching(path, name, labels, select[name]) if name in select else [0]
        if len(found) > 1:
            which = f"{len(found)} values of {name}, from {labels[found[0]]} to {labels[found[-1]]}"
            if field.amounts:
                raise InputError(
                    f"{path}: select matches {which}, and amounts might be added or averaged. "
                    "Pick one, or combine them first."
                )
            notes.append(f"{path.name}: the field is the plain mean over {which}")
        picks.append(found)
    return picks, notes


def _labels(file: Any, name: str, to_dates: Any) -> list[str] | None:
    """A dimension's values as text, if it has any."""
    axis = file.variables.get(name)
    if axis is not None and axis.ndim == 2 and axis.dtype == "S1":  # the classic format's text
        axis.set_auto_chartostring(False)
        return [
            b"".join(row).decode(errors="replace").strip() for row in np.ma.filled(axis[:], b"")
        ]
    if axis is None or axis.ndim != 1:
        return None
    values, units = np.ma.getdata(axis[:]), _text(axis, "units")
    if " since " in units:
        with contextlib.suppress(ValueError, OverflowError):  # as for "months since"
            dates = to_dates(values, units, _text(axis, "calendar") or "standard")
            return [date.isoformat().removesuffix("T00:00:00") for date in dates]
    if values.dtype.kind == "f":
        values = _exact(values)
    return [filters.as_text(value) for value in values.tolist()]


def _matching(path: Path, name: str, labels: list[str], wanted: Any) -> list[int]:
    """A date matches its year, its month and its day too."""
    found = set()
    for value in (wanted or [""]) if isinstance(wanted, list) else [wanted]:
        text = re.sub(r"(?<=\d) (?=\d)", "t", comparable(value))
        matches = []
        for index, label in enumerate(map(comparable, labels)):
            if re.fullmatch(r"\d{4}-\d\d-\d\d", label):
                label += "t00:00:00"
            is_within = label.startswith((f"{text}-", f"{text}t", f"{text}:"))
            if label == text or (is_within and re.match(r"\d{4}-\d\d-\d\dt", label)):
                matches.append(index)
        if not matches:
            ends = labels if len(labels) <= 12 else [*labels[:6], "…", *labels[-3:]]
            raise InputError(f"{path} has no {name} = {value!r}. Choose from: {listing(ends)}.")
        found.update(matches)
    return sorted(found)

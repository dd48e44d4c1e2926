"""The dimensions of a NetCDF variable beside its two of space: what `select` picks, and time."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.data import filters
from pollctl_fem.data.times import Moment, in_years, require_moment
from pollctl_fem.errors import InputError, listing
from pollctl_fem.scenario.files import Raster
from pollctl_fem.scenario.text import comparable

_IN_A_YEAR = {"year": 1, "month": 12}  # units that calendars leave open


def attribute(item: Any, name: str) -> str:
    return str(item.getncattr(name)).strip() if name in item.ncattrs() else ""


def exact(values: Any) -> Floats:
    """Coordinates in single precision, as the decimals that they stand for."""
    plain = np.ma.getdata(values)
    return (plain.astype(str) if plain.dtype == np.float32 else plain).astype(float)


def picks_of(
    path: Path, file: Any, dimensions: list[str], time: str | None, field: Raster, to_dates: Any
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
        is_time = name == time
        if name not in select and len(labels) != 1 and not is_time:
            raise InputError(
                f"{path} has {len(labels)} values of {name}: {listing(labels, most=8)}. Pick one, "
                f"by adding {name} to `select`; or if they are times, write time = {name!r}."
            )
        found = _matching(path, name, labels, select[name]) if name in select else []
        found = found or list(range(len(labels)))
        if len(found) > 1 and not is_time:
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
    values, units = np.ma.getdata(axis[:]), attribute(axis, "units")
    if " since " in units:
        with contextlib.suppress(ValueError, OverflowError):  # as for "months since"
            dates = to_dates(values, units, attribute(axis, "calendar") or "standard")
            return [date.isoformat().removesuffix("T00:00:00") for date in dates]
    if values.dtype.kind == "f":
        values = exact(values)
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


def moments_of(
    path: Path, file: Any, variable: Any, name: str, indices: list[int], to_dates: Any
) -> tuple[list[Moment], list[str]]:
    """At those places of a dimension of time, with notes. Bounds make them periods."""
    labels, axis = _labels(file, name, to_dates), file.variables.get(name)
    if labels is None:
        raise InputError(f"{path} gives no values for {name}, so its times are unknown. Add them.")
    if getattr(axis.dtype, "kind", "") not in ("i", "u", "f"):
        return [require_moment(labels[index], f"{path}, {name}") for index in indices], []
    if attribute(axis, "climatology"):
        raise InputError(f"{path}: {name} is a climatology, of no one year. Use `select` on it.")
    method = re.search(rf"\b{re.escape(name)}:\s*(\w+)", attribute(variable, "cell_methods"))
    bounds, notes = file.variables.get(attribute(axis, "bounds")), []
    if bounds is not None and not (method and method[1] == "point"):
        ends = np.sort(exact(bounds[:]), axis=1)
    else:
        ends = exact(axis[:])[:, None].repeat(2, axis=1)
        if method and method[1] != "point":
            notes.append(
                f"{path.name} holds a {method[1]} over each of some periods, but not their bounds, "
                "so its values are taken as those at its times"
            )
    is_date = " since " in attribute(axis, "units")
    ends = _in_years(path, axis, ends[indices], to_dates) if is_date else ends[indices]
    pairs = zip(ends.tolist(), indices, strict=True)
    return [Moment(start, end, labels[i], is_date) for (start, end), i in pairs], notes


def _in_years(path: Path, axis: Any, values: Floats, to_dates: Any) -> Floats:
    units, calendar = attribute(axis, "units"), attribute(axis, "calendar") or "standard"
    unit, _, origin = units.partition(" since ")
    try:
        if parts := _IN_A_YEAR.get(unit.lower().removesuffix("s")):
            first = to_dates(0, f"days since {origin}", calendar)
            return first.year + (first.month - 1 + (first.day - 1) / 30) / 12 + values / parts
        return np.vectorize(in_years, otypes=[float])(to_dates(values, units, calendar))
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"{path}: the times of {axis.name}, in {units!r}, are not understood. Write their "
            'units as in "days since 2015-01-01".'
        ) from None

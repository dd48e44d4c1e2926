"""CSV files of values at points, as spreadsheets and people save them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.data import filters, numerals
from pollctl_fem.errors import InputError, listing, suggest
from pollctl_fem.scenario.text import comparable, read_text
from pollctl_fem.scenario.values import CsvField

_ALIASES = {"longitude": "lon", "lng": "lon", "long": "lon", "latitude": "lat"}
_NAMES = ("name", "city", "station", "site", "label")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class PointTable:
    coordinates: Floats  # (rows, dim)
    geographic: bool  # longitude and latitude, as opposed to the domain's own x and y
    values: Floats  # NaN where the cell is empty
    labels: list[str]  # each row as messages name it


def read_table(path: Path, field: CsvField, dim: int, signed: bool = False) -> PointTable:
    """The rows that pass the field's filter. Only `signed` values may be negative."""
    header, rows, delimiter = _split(path, read_text(path, field.encoding), dim)
    keys = [_key(name) for name in header]
    axes = _axes(keys, dim)
    exact = [comparable(name) for name in header]
    names = exact if comparable(field.value) in exact else keys
    if comparable(field.value) not in names:
        raise InputError(f"{path} has no column {field.value!r}. {suggest(field.value, header)}")
    wanted = [*((keys, axis) for axis in axes), (names, comparable(field.value))]
    for among, name in wanted:
        if among.count(name) > 1:
            raise InputError(f"{path} has two columns for {name!r}. Rename or remove one.")
    columns = [among.index(name) for among, name in wanted]

    records = [dict(zip(header, cells, strict=True)) for _, cells in rows]
    chosen = [rows[i] for i in filters.select(records, field.where, path)]
    naming = next((keys.index(name) for name in _NAMES if name in keys), None)
    labels = [
        f"row {line}" if naming is None or not cells[naming] else f"{cells[naming]} (row {line})"
        for line, cells in chosen
    ]

    # A column speaks for itself if it can, and else follows the coordinates.
    proven = [field.decimal or numerals.decimal_mark(row[i] for _, row in rows) for i in columns]
    written = re.search("[.,]", "".join(row[i] for _, row in rows for i in columns[:-1]))
    numbers = np.full((len(chosen), len(columns)), np.nan)
    for j, (i, mark) in enumerate(zip(columns, proven, strict=True)):
        decimal = mark or (written[0] if written else "." if delimiter != ";" else None)
        for row, (_, cells) in enumerate(chosen):
            if j == len(axes) and cells[i].lower() in _MISSING:
                continue
            try:
                numbers[row, j] = numerals.number(cells[i], decimal, thousands=mark is not None)
            except ValueError as error:
                raise InputError(
                    f"{path}, {labels[row]}: {header[i]} = {cells[i]!r} {error}."
                ) from None

    table = PointTable(numbers[:, :-1], axes[0] == "lon", numbers[:, -1], labels)
    _check_ranges(path, table, field.value, signed)
    return table


def _check_ranges(path: Path, table: PointTable, value: str, signed: bool) -> None:
    faults = {} if signed else {f"{value} is negative, and must be at least 0": table.values < 0}
    if table.geographic:
        beyond = (np.abs(table.coordinates) > [360, 90]).any(axis=1)
        faults["lon and lat must be degrees; check that they are not swapped"] = beyond
    for message, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}, {table.labels[int(rows.argmax())]}: {message}.")


def _key(name: str) -> str:
    """A column's name without its unit, and under its usual spelling."""
    bare = re.sub(r"\s*[(\[].*[)\]]$|_(deg|dd)$", "", comparable(name).lstrip("# "))
    return _ALIASES.get(bare, bare)


def _axes(keys: list[str], dim: int) -> tuple[str, ...]:
    options = [("lon", "lat"), ("x", "y")] if dim == 2 else [("x",)]
    return next((axes for axes in options if set(axes) <= set(keys)), ())


def _split(path: Path, text: str, dim: int) -> tuple[list[str], list[Row], str]:
    """The header, which is the first row that names the coordinates, the rows and the delimiter."""
    for delimiter in ",;\t| ":
        rows = _rows(path, text, delimiter)
        header = next((cells for _, cells in rows if _axes([*map(_key, cells)], dim)), None)
        if header:
            break
    else:
        needed = "lon and lat, or x and y" if dim == 2 else "x"
        raise InputError(f"{path} has no header row with the columns {needed}. Add one.")
    written = len(header)
    while not header[-1]:
        header.pop()
    width = len(header)
    data, rest = [], list(rows)
    usual = max(written, min((len(cells) for _, cells in rest), default=0))
    for line, cells in rest:
        if cells[:width] == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[width:]) or (len(cells) > usual and cells[width - 1] and delimiter == ","):
            raise InputError(
                f"{path}, row {line} has more cells than the header: {listing(cells)}. Put quotes "
                f"around any value that contains {delimiter!r}."
            )
        data.append((line, (cells + [""] * width)[:width]))
    if not data:
        raise InputError(f"{path} has no rows below its header. Add some.")
    return header, data, delimiter


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.count("\n") and cell.count(delimiter) > 1 for cell in cells):
                swallowed = reader.line_num - sum(cell.rstrip().count("\n") for cell in cells)
                raise InputError(
                    f"{path}, row {swallowed}: a quote runs over later rows. Close it."
                )
            if any(stripped := [cell.strip().strip("\u200b\ufeff") for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. Check its quotes.") from None

"""Tables with a row for each region, which a key joins to its polygons."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pollctl_fem.arrays import Floats
from pollctl_fem.data import filters, numerals
from pollctl_fem.data.series import has_times
from pollctl_fem.data.sheets import Sheet, open_sheet, without_flags
from pollctl_fem.errors import InputError, listing
from pollctl_fem.scenario.files import Areas
from pollctl_fem.scenario.text import comparable


@dataclass(frozen=True)
class Statistics:
    keys: list[str]  # those that were asked for and are there, as `key_of` gives them
    values: Floats  # NaN where there is none
    others: list[str]  # the table's other keys, as it spells them
    notes: list[str]


def key_of(cell: Any) -> str:
    return comparable(filters.as_text(cell))


def open_statistics(path: Path, field: Areas) -> Sheet:
    assert field.join is not None
    key = field.join[1]
    return open_sheet(
        path, field, lambda row: bool(filters.find(key, row)) and has_times(row, field)
    )


def read_statistics(
    sheet: Sheet, field: Areas, where: Mapping[str, Any], wanted: Collection[str], signed: bool
) -> Statistics:
    """The values of the `wanted` keys. The cells of other rows need not be numbers."""
    assert field.join is not None
    path, header = sheet.path, sheet.header
    key, value = sheet.place(field.join[1], "to join by"), sheet.place(str(field.value))
    every, chosen = sheet.read([key, value], where)
    notes, spelt = list(sheet.notes), every.cells[key]
    partners = _partners({key_of(spelt[row]) for row in chosen}, wanted)
    rows: dict[str, int] = {}
    others = []
    for row in chosen:
        if (partner := partners.get(key_of(spelt[row]))) is None:
            others.append(filters.as_text(spelt[row]))
        elif rows.setdefault(partner, row) != row:
            raise _repeated(sheet, key, value, every.lines[rows[partner]], every.lines[row])
    if any(own != partner for own, partner in partners.items()):
        notes.append(f"{path.name}: keys were matched without their leading zeros")

    found = every.of_rows(list(rows.values()))
    cells, flags = found.cells[value], dict[int, str]()
    if sheet.is_eurostat:
        cells, flags = without_flags(cells)
    stated = field.decimal or numerals.decimal_mark(every.cells[value])
    if sheet.is_eurostat and sheet.delimiter == "\t":
        stated = stated or "."

    def name(row: int) -> str:
        label = filters.as_text(found.cells[key][row])
        return f"{path}, {label} (row {found.lines[row]}): {header[value]}"

    usual = None if sheet.delimiter == ";" else "."
    missing, has_commas = field.missing or (), sheet.delimiter == ","
    values, remarks = numerals.values_of(cells, stated, usual, name, missing, has_commas)
    if not signed:
        numerals.require_not_negative(values, name)
    notes += [remark.replace(str(path), path.name, 1) for remark in remarks]
    if flags:
        flagged = (f"{found.cells[key][row]} ({flag})" for row, flag in flags.items())
        notes.append(f"{path.name}: Eurostat flags the values of {listing(flagged)}")
    return Statistics(list(rows), values, list(dict.fromkeys(filter(None, others))), notes)


def _partners(keys: Collection[str], wanted: Collection[str]) -> dict[str, str]:
    """For each of the table's keys, the wanted one that it stands for, if any.

    A spreadsheet saves 01001 as 1001, so leading zeros may differ where that confuses no two keys.
    """
    partners = {key: key for key in keys if key in wanted}
    by_number: dict[str, list[str]] = {}
    for key in wanted:
        if key.isdecimal():
            by_number.setdefault(key.lstrip("0"), []).append(key)
    # Where a table keeps its zeros, 01 may be a state and 001 a county.
    if not any(key.startswith("0") for key in partners):
        for key in keys:
            alike = by_number.get(key.lstrip("0"), []) if key.isdecimal() else []
            if len(alike) == 1 and alike[0] not in keys:
                partners[key] = alike[0]
    return partners


def _repeated(sheet: Sheet, key: int, value: int, *lines: int) -> InputError:
    """Two rows for one region usually differ in a unit or a year."""
    first, second = (cells for line, cells in sheet.rows() if line in lines)
    remedy = "Delete one"
    for place, (name, one, other) in enumerate(zip(sheet.header, first, second, strict=False)):
        if key_of(one) != key_of(other) and place != value:
            one, other = filters.as_text(one), filters.as_text(other)
            remedy = f"They differ in {name}: {one!r} and {other!r}. Pick one with `where`"
            break
    return InputError(
        f"{sheet.path} has two rows for {filters.as_text(first[key])!r}, {lines[0]} and "
        f"{lines[1]}. {remedy}."
    )

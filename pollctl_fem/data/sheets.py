"""A table as people save it: find its header, and read the columns that are wanted.

The file may be delimited text, Eurostat's bulk format, or a workbook.
"""

import contextlib
import functools
import itertools
import re
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pollctl_fem import waiting
from pollctl_fem.data import delimited, filters, workbooks
from pollctl_fem.data.numerals import Cell
from pollctl_fem.errors import InputError, listing
from pollctl_fem.scenario.files import TableField
from pollctl_fem.scenario.text import read_text

MOST_ROWS = 5_000_000
FEW_ROWS = 10_000
_TITLE_ROWS = 1000  # the most that may stand above the header
_BLANKS = " \t\n\u00a0\u202f\u200b\ufeff"
_A_BLANK = re.compile(f"[{_BLANKS}]")
_EUROSTAT = re.compile(r"[\w,]+\\\w+")  # as in unit,geo\time
_FLAGGED = re.compile(r"(:|-?[\d.]+(?:[eE][+-]?\d+)?) +(@?[a-zA-Z]{1,4})")
_SHORT = "have fewer cells than the header, and their last columns count as empty"
Row = tuple[int, list[Any]]


@dataclass
class Columns:
    lines: Sequence[int]  # the number of each row in the file
    cells: dict[int, list[Cell]]  # by the column's place in the header

    def of_rows(self, rows: Sequence[int]) -> "Columns":
        if len(rows) == len(self.lines):
            return self
        cells = {index: [column[row] for row in rows] for index, column in self.cells.items()}
        return Columns([self.lines[row] for row in rows], cells)


@dataclass
class Sheet:
    path: Path
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""  # none, in a workbook
    text: delimited.Text | None = None
    header: list[str] = field(default_factory=list)
    header_line: int = 0
    notes: list[str] = field(default_factory=list)
    is_eurostat: bool = False
    merged: Sequence[workbooks.Merged] = ()
    _last: dict[tuple[int, ...], Any] = field(
        default_factory=dict
    )  # a table over time rereads them

    def place(self, name: str, purpose: str = "among its columns") -> int:
        found = filters.require(name, self.header, self.path, purpose)
        if self.header.count(found) > 1:
            raise InputError(f"{self.path} has two columns for {name!r}. Rename or remove one.")
        return self.header.index(found)

    def read(
        self, places: Iterable[int], where: Mapping[str, Any]
    ) -> tuple[Columns, Sequence[int]]:
        """Some columns, and the rows that pass the filter."""
        filtered = {key: self.place(key, "to filter by") for key in where}
        wanted = sorted({*places, *filtered.values()})
        with waiting.step(f"reading {self.path.name}") as step:
            if tuple(wanted) not in self._last:
                self._last = {tuple(wanted): self._columns(wanted, step)}
            lines, found = self._last[tuple(wanted)]
            if not lines:
                raise InputError(f"{self.path} has no rows below its header. Add some.")
            columns = dict(zip(wanted, map(_stripped, found), strict=True))
            for place in filtered.values():
                self._complete(place, lines, columns[place])
            chosen = filters.select(len(lines), lambda k: columns[filtered[k]], where, self.path)
        return Columns(lines, columns), chosen

    def _complete(self, place: int, lines: Sequence[int], cells: list[Cell]) -> None:
        """A column to filter by may name a year once, in a cell that is merged over its rows."""
        for column, first_line, last_line in self.merged:
            rows = range(bisect_left(lines, first_line), bisect_left(lines, last_line + 1))
            for row in rows if column == place else ():
                cells[row] = cells[rows[0]]
        if blank := [str(lines[row]) for row, cell in enumerate(cells) if cell == ""]:
            name = f"{self.path.name}: these rows have no {self.header[place]} to filter by"
            self.notes.append(f"{name}: {listing(blank)}")

    def _columns(self, places: list[int], step: waiting.Step) -> tuple[Sequence[int], list[Any]]:
        text, first = self.text, self.header_line + 1
        if text and not self.is_eurostat and text.lines > FEW_ROWS:
            found = text.regular_columns(self.delimiter, self.header_line, self.header, places)
            if found:
                return range(first, first + len(found[0])), found
        lines, flat = array("q"), list[Cell]()
        for line, cells in self._body():
            lines.append(line)
            flat.extend(map(cells.__getitem__, places))
            if not line % 10_000 and text:
                step.done = line / text.lines
        return lines, [flat[i :: len(places)] for i in range(len(places))]

    def _body(self) -> Iterator[Row]:
        """The rows of data, each as wide as the header."""
        rows, width = self.rows(), len(self.header)
        written = next(len(cells) for line, cells in rows if line == self.header_line)
        shortest, long_rows, short, hashed = 10**9, dict[int, Row](), [], []
        for line, cells in rows:
            first = str(cells[0]).strip(_BLANKS) if cells else ""
            if len(cells) == width and first and first != self.header[0] and first[0] != "#":
                shortest = width if width < shortest else shortest
                yield line, cells
                continue
            cells = _stripped(cells)
            texts = list(map(filters.as_text, cells))
            is_comment = first.startswith("#") and (self.delimiter == " " or not any(texts[1:]))
            if not any(texts) or is_comment or texts[:width] == self.header:
                continue
            shortest = min(shortest, len(cells))
            if any(texts[width:]):
                raise self._too_long(line, cells)
            if len(cells) > written and texts[width - 1] and self.delimiter == ",":
                long_rows.setdefault(len(cells), (line, cells))
            if self.delimiter == " " and not all((texts + [""] * width)[:width]):
                cells = self._aligned(line, cells)
            elif len(cells) < width:
                short.append(str(line))
            if first.startswith("#"):
                hashed.append(str(line))
            yield line, (cells + [""] * width)[:width]
        # A comma in a number may push a cell into a last column that is otherwise empty.
        if overlong := [row for length, row in long_rows.items() if length > shortest]:
            raise self._too_long(*min(overlong))
        for lines, what in ((short, _SHORT), (hashed, "start with #, and are read as data")):
            if lines:
                self.notes.append(f"{self.path.name}: these rows {what}: {listing(lines)}")

    def _aligned(self, line: int, cells: list[Cell]) -> list[Cell]:
        """Between spaces a blank cell leaves no trace, so the others must be aligned."""
        assert self.text is not None
        words = [cell for cell in cells if cell != ""]
        if len(cells) >= len(self.header) and cells[len(self.header) - 1] != "":  # with a ""
            return cells
        places = self.text.places(self.header_line, line)
        if places is None or len(places) != len(words):
            raise InputError(
                f"{self.path}, row {line} has {len(words)} cells for {len(self.header)} columns, "
                "and spaces do not show which is blank. Write NA there, or save the file as CSV."
            )
        by_place = dict(zip(places, words, strict=True))
        return [by_place.get(place, "") for place in range(len(self.header))]

    def _too_long(self, line: int, cells: list[Cell]) -> InputError:
        remedy = f"Put quotes around any value that contains {self.delimiter!r}"
        return InputError(
            f"{self.path}, row {line} has more cells than the header: {listing(map(str, cells))}. "
            f"{remedy if self.delimiter else 'Give each column a name, or clear it'}."
        )


def open_sheet(path: Path, options: TableField, is_header: Callable[[list[str]], bool]) -> Sheet:
    """The table under the first row that `is_header`; failing that, under the widest row."""
    with waiting.step(f"opening {path.name}"):
        is_book = workbooks.is_workbook(path)
        sheets = _of_workbook(path, options) if is_book else _of_text(path, options)
        found = []
        for name, sheet in sheets.items():
            if _find_header(sheet, is_header):
                found.append(name)
                if not is_book:
                    break
    if len(found) > 1:
        raise InputError(
            f"{path} has such a table in several sheets. Pick one with `sheet`: {listing(found)}."
        )
    if not found:
        delimited_ones = [sheet for sheet in sheets.values() if sheet.delimiter != " "]
        widest = max(delimited_ones, key=lambda sheet: len(sheet.header))
        if not widest.header:
            raise InputError(f"{path} is empty. Save the table into it again.")
        return widest if len(widest.header) > 1 else sheets.get(" ", widest)
    if is_book and len(sheets) > 1:
        sheets[found[0]].notes.append(f"{path.name}: the table is that of the sheet {found[0]!r}")
    return sheets[found[0]]


def _of_workbook(path: Path, options: TableField) -> dict[str, Sheet]:
    book = workbooks.Workbook(path)
    names = book.names
    if options.sheet is not None:
        names = [filters.require(options.sheet, names, path, "among its sheets")]
    return {n: Sheet(path, functools.partial(book.rows, n), merged=book.merged[n]) for n in names}


def _of_text(path: Path, options: TableField) -> dict[str, Sheet]:
    """One reading for each delimiter."""
    if options.sheet is not None:
        raise InputError(f"{path} is a text file, which has no sheets. Remove `sheet`.")
    text = delimited.Text(path, read_text(path, options.encoding))
    if text.lines > MOST_ROWS + _TITLE_ROWS:
        raise InputError(
            f"{path} has {text.lines:,} rows, and the limit is {MOST_ROWS:,}. Keep the rows that "
            "the study needs, or give gridded data as a raster."
        )
    marks = "\t" if re.match(_EUROSTAT.pattern + "\t", text.start()) else delimited.DELIMITERS
    return {mark: Sheet(path, functools.partial(text.rows, mark), mark, text) for mark in marks}


def _find_header(sheet: Sheet, is_header: Callable[[list[str]], bool]) -> bool:
    for line, cells in itertools.islice(sheet.rows(), _TITLE_ROWS):
        names = [filters.as_text(cell) for cell in _stripped(cells)]
        while names and not names[-1]:
            names.pop()
        if sheet.delimiter == " " and names[:1] == ["#"]:  # as NumPy writes a header
            del names[0]
        if names and _EUROSTAT.fullmatch(names[0]) and not sheet.is_eurostat:
            sheet.rows, sheet.is_eurostat = functools.partial(_unpacked, sheet.rows, line), True
            return _find_header(sheet, is_header)
        is_found = bool(names) and is_header(names)
        if is_found or len(names) > len(sheet.header):
            sheet.header, sheet.header_line = names, line
        if is_found:
            return True
    return False


def _unpacked(rows: Callable[[], Iterator[Row]], header_line: int) -> Iterator[Row]:
    """Eurostat packs several columns into the first, with commas between them."""
    for line, cells in rows():
        if line >= header_line and cells:
            yield line, [*str(cells[0]).partition("\\")[0].split(","), *cells[1:]]


def without_flags(cells: list[Cell]) -> tuple[list[Cell], dict[int, str]]:
    """The cells without Eurostat's letters after a number, and those letters by row."""
    bare, flags = list(cells), {}
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and (flagged := _FLAGGED.fullmatch(cell)):
            bare[row], flags[row] = flagged.groups()
    return bare, flags


def _stripped(cells: list[Any]) -> list[Cell]:
    with contextlib.suppress(TypeError):  # if some are numbers
        if not _A_BLANK.search("".join(cells)):
            return cells
    return [cell.strip(_BLANKS) if isinstance(cell, str) else cell for cell in cells]

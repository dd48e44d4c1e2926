"""The rows of a text file, as spreadsheets and people separate their cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pollctl_fem.errors import InputError

DELIMITERS = ",;\t| "
_WORD = re.compile(r'"[^"]*"|[^ ]+')


class Text:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._data = path, text.encode(errors="replace")
        self.lines = self._data.count(b"\n") + (not text.endswith("\n"))
        self._split: list[bytes] = []

    def start(self) -> str:
        return self._data[:1000].decode(errors="ignore")

    def rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """Each with the number of its line."""
        stream = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="\n")
        reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 0
        try:
            for cells in reader:
                is_long = reader.line_num > line + 1
                if is_long and any("\n" in cell and cell.count(delimiter) > 1 for cell in cells):
                    raise InputError(
                        f"{self._path}, row {line + 1}: a quote runs over later rows. Close it."
                    )
                line = reader.line_num
                yield line, cells
        except csv.Error as error:
            raise InputError(f"{self._path}, row {line + 1}: {error}. Check its quotes.") from None

    def regular_columns(
        self, delimiter: str, header: int, names: Sequence[str], places: Sequence[int]
    ) -> list[list[str]] | None:
        """Some columns below the header's line, if no row there needs a second look.

        That is the usual case for large files, and splitting them in bulk is five times quicker.
        """
        body = b"\n" + self._data.split(b"\n", header)[-1].rstrip(b"\n")
        mark, first = delimiter.encode(), re.escape(names[0].encode())
        odd_start = re.compile(rb"\n(?:[\s#\x80-\xff]|%b|%b)" % (re.escape(mark), first))
        if delimiter == " " or len(body) == 1 or b'"' in body or odd_start.search(body):
            return None
        marks = np.frombuffer(body.translate(None, bytes(set(range(256)) - {10, *mark})), np.uint8)
        if len(marks) % len(names):
            return None
        if ((marks.reshape(-1, len(names)) == 10) != (np.arange(len(names)) == 0)).any():
            return None
        columns, stream = [list[str]() for _ in places], io.BytesIO(body[1:])
        while block := stream.read(2**22) + stream.readline():
            cells = block.decode().removesuffix("\n").replace("\n", delimiter).split(delimiter)
            for column, place in zip(columns, places, strict=True):
                column += cells[place :: len(names)]
        return columns

    def places(self, header: int, line: int) -> list[int] | None:
        """The column under whose name each word of a line stands, if the file is so aligned."""
        self._split = self._split or self._data.split(b"\n")
        names, words = (list(_WORD.finditer(self._split[n - 1].decode())) for n in (header, line))
        names, found = [name for name in names if name[0] != "#"], []
        for word in words:
            above = [n for n in names if n.start() < word.end() and word.start() < n.end()]
            if len(above) != 1 or not set(above[0].span()) & set(word.span()):
                return None
            found.append(names.index(above[0]))
        return found if len(set(found)) == len(found) else None

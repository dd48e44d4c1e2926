"""The CSV and JSON files that we write."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.scenario.layout import Layout


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    columns: dict[str, Any] = {}
    for row in rows:
        columns |= row
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: _cell(value) for key, value in row.items()})
    return text.getvalue()


def columns_to_csv(columns: Mapping[str, Floats]) -> Iterator[str]:
    """Of numbers under plain names, a line at a time."""
    yield ",".join(columns) + "\n"
    for row in np.column_stack(list(columns.values())):
        yield ",".join(map(repr, row.tolist())) + "\n"


def units_to_csv(layout: Layout, columns: Mapping[str, Iterable[str]]) -> str:
    """units.csv: the label and the unit of the columns of some tables, whose headers stay names."""
    rows = []
    for table, names in columns.items():
        for name in names:
            label, unit = layout.column(
                name, table == "zones.csv", "∫∫" if table == "sweep.csv" else "∫"
            )
            if table == "results.h5":
                label, unit = layout.label(name), layout.units.get(name, "")
            rows.append({"file": table, "column": name, "label": label, "unit": unit})
    return to_csv(rows)


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def read_columns(path: Path) -> dict[str, Floats]:
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def as_columns(rows: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def as_rows(columns: Mapping[str, Floats]) -> list[dict[str, float]]:
    table = np.column_stack(list(columns.values()))
    return [dict(zip(columns, row, strict=True)) for row in table.tolist()]


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"

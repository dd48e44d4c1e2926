"""zones.csv and social_cost.csv."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.runs import tables
from pollctl_fem.runs.folder import ZONE_FILES

ZONES, SOCIAL_COST = ZONE_FILES
Columns = dict[str, Floats]  # each with the axes (periods, zones)


def files(
    names: Sequence[str], columns: Columns, social_costs: Mapping[str, Floats]
) -> dict[str, str | bytes]:
    rows: list[dict[str, Any]] = []
    for zone, name in enumerate(names):
        own = {key: values[:, zone] for key, values in columns.items()}
        rows += [{"zone": name, **row} for row in tables.as_rows(own)]
    costs = []
    for state, matrix in social_costs.items():
        for (source, payer), cost in np.ndenumerate(matrix):
            pair = {"emitted_in": names[source], "borne_by": names[payer]}
            costs.append({"state": state, **pair, "cost": float(cost)})
    return {ZONES: tables.to_csv(rows), SOCIAL_COST: tables.to_csv(costs)}


def read_zones(path: Path, count: int) -> Columns:
    header, *rows = _rows(path)
    values = np.array([row[1:] for row in rows], dtype=float).reshape(count, -1, len(header) - 1)
    return dict(zip(header[1:], values.T, strict=True))


def read_social_costs(path: Path, states: Sequence[str], count: int) -> dict[str, Floats]:
    values = np.array([row[-1] for row in _rows(path)[1:]], dtype=float)
    return dict(zip(states, values.reshape(len(states), count, count), strict=True))


def _rows(path: Path) -> list[list[str]]:
    """A zone's name may hold a line break."""
    return list(csv.reader(io.StringIO(path.read_bytes().decode(), newline="")))

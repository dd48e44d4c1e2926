"""A finished run, whole and in one process. Needs neither MPI nor DOLFINx."""

import json
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.errors import InputError, listing
from pollctl_fem.runs import store, tables
from pollctl_fem.runs.folder import current
from pollctl_fem.runs.store import CONTROL_NAMES, STATE_NAMES


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run:
    """What `load` returns. States have a row for each saved time, and controls one row fewer."""

    points: Floats
    cells: Integers
    weights: Floats
    region: Flags
    times: Floats
    k: Floats
    p: Floats
    lambda_k: Floats
    lambda_p: Floats
    c: Floats
    tau: Floats
    xi: Floats
    summary: dict[str, Any]
    history: dict[str, Floats]
    totals: dict[str, Floats]
    _scenario: str = field(default="")

    def __repr__(self) -> str:
        return f"<Run: {self.summary['status']}, objective {self.summary['objective']:.9g}>"

    def to_pyvista(self, time: float = 0.0) -> Any:
        """The mesh, with every field at the saved time nearest to `time`."""
        import pyvista

        kinds = {2: "LINE", 3: "TRIANGLE", 4: "QUAD"}
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        mesh = pyvista.UnstructuredGrid(
            {pyvista.CellType[kinds[self.cells.shape[1]]]: self.cells}, points
        )
        index = int(np.abs(self.times - time).argmin())
        for name in (*STATE_NAMES, *CONTROL_NAMES):
            mesh.point_data[name] = frame(self, name, index).copy()
        mesh.point_data["region"] = self.region.astype(float)
        mesh.field_data["time"] = [self.times[index]]
        return mesh

    def plot(self, path: str | PathLike[str]) -> None:
        """Save a picture of the states and controls, as PNG, PDF or SVG. Needs no display."""
        from pollctl_fem.figures import maps, style

        style.save(maps.overview(self), Path(path))


def frame(run: Run, name: str, index: int) -> Floats:
    """A field at one saved time. At the horizon, the last controls still hold."""
    values = getattr(run, name)
    return values[min(index, len(values) - 1)]


def settings(run: Run) -> dict[str, Any]:
    """The tables of the run's scenario file."""
    return tomllib.loads(run._scenario)


def load(folder: str | PathLike[str]) -> Run:
    """Read a run folder, whatever the number of ranks that wrote it."""
    path = Path(folder).expanduser()
    if path.name == "results.xdmf":
        path = path.parent
    if not current(path, "summary.json").is_file():
        within = sorted(str(file.parent) for file in path.glob("*/summary.json"))
        hint = f", such as {listing(within, most=3)}" if within else ""
        raise InputError(f"{path} holds no summary.json. Give the folder of one run{hint}.")

    def read(name: str, reader: Callable[[Path], Any]) -> Any:
        try:
            return reader(current(path, name))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise store.damaged(path / name, error) from None

    summary = read("summary.json", _read_summary)
    with store.reading(current(path, "results.h5")) as file:
        mesh, times = store.read_mesh(file), file["times"][:]
        fields = {
            name: np.array(
                [file[f"{name}/{i}"][:] for i in range(len(times) - (name in CONTROL_NAMES))]
            )
            for name in (*STATE_NAMES, *CONTROL_NAMES)
        }
        weights, region = file["weights"][:], file["region"][:] > 0
    return Run(
        points=mesh.points,
        cells=mesh.cells,
        weights=weights,
        region=region,
        times=times,
        summary=summary,
        history=read("history.csv", tables.read_columns),
        totals=read("totals.csv", tables.read_columns),
        _scenario=read("scenario.toml", _read_scenario),
        **fields,
    )


def _read_summary(path: Path) -> dict[str, Any]:
    summary = json.loads(path.read_text(encoding="utf-8"))
    store.require_known(summary["format_version"], path)
    if missing := {"status", "objective", "terms", "gap"} - set(summary):
        raise KeyError(missing.pop())
    return summary


def _read_scenario(path: Path) -> str:
    from pollctl_fem.scenario.text import read_text

    tomllib.loads(text := read_text(path))
    return text

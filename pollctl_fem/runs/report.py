"""report.html, with the figures and the animation beside it."""

import base64
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pollctl_fem.errors import InputError
from pollctl_fem.figures import animation, charts, maps, style
from pollctl_fem.figures.switching import EVENTS, switching_times
from pollctl_fem.figures.viewer import viewer_data
from pollctl_fem.runs.folder import Folder
from pollctl_fem.runs.run import Run, load


def report(*folders: str | PathLike[str], output: str | PathLike[str] | None = None) -> Path:
    """Report on one run folder, or compare several. Serial: call it on one rank.

    Writes report.html and figures/ to `output`, by default the first folder. Returns the page.
    """
    if not folders:
        raise InputError("report needs a run folder.")
    runs = _named([Path(folder).expanduser() for folder in folders])
    if len({run.points.shape[1] for run in runs.values()}) > 1:
        raise InputError("1D and 2D runs cannot be compared. Report on them separately.")
    first = next(iter(runs.values()))
    with Folder(folders[0] if output is None else output, ("report.html", "figures")) as folder:
        if len(runs) > 1:
            figures = {"comparison": maps.compared(runs)}
        else:
            figures = {
                "states": maps.fields(first, ("k", "p")),
                "controls": maps.fields(first, ("c", "tau", "xi")),
            }
        figures |= {
            "totals": charts.totals(runs),
            "convergence": charts.convergence(runs),
            "switching": maps.switching(runs),
        }
        files: dict[str, str | bytes] = {"figures/animation.gif": animation.animate(first)}
        pictures = {}
        for name, figure in figures.items():
            files |= style.both_formats(f"figures/{name}", figure)
            pictures[name] = base64.b64encode(style.render(figure, dpi=150)).decode()
        folder.write(files | {"report.html": _page(runs, pictures)})
        return folder.path / "report.html"


def _named(paths: list[Path]) -> dict[str, Run]:
    """The runs, by as little of their paths as tells them apart."""
    unique = list(dict.fromkeys(path.resolve() for path in paths))
    names = [path.name for path in unique]
    if len(set(names)) < len(names):
        names = [os.path.relpath(path, os.path.commonpath(unique)) for path in unique]
    return {name: load(path) for name, path in zip(names, unique, strict=True)}


def _page(runs: Mapping[str, Run], pictures: Mapping[str, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pollctl_fem.figures", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = lambda value, digits=7: (
        "–" if value is None else f"{value:.{digits}g}"
    )
    flat = next(iter(runs.values())).points.shape[1] == 1
    return environment.get_template("page.html").render(
        runs=runs,
        summaries=[run.summary for run in runs.values()],
        pictures=pictures,
        switches=_switches(runs),
        viewer=None if flat else viewer_data(runs),
    )


def _switches(runs: Mapping[str, Run]) -> dict[str, list[Any]]:
    """For each event and run: the earliest, the median and the latest time, if it happens."""
    times = [switching_times(run) for run in runs.values()]
    return {
        event: [
            None if np.isnan(t[name]).all() else np.nanquantile(t[name], [0, 0.5, 1]).tolist()
            for t in times
        ]
        for name, event in EVENTS.items()
    }

"""The report's page, and the figures and the animation that go with it."""

import base64
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.figures import animation, charts, governing, maps, style
from pollctl_fem.figures.record import Record, layout_of
from pollctl_fem.figures.switching import switching_times
from pollctl_fem.figures.viewer import viewer_data
from pollctl_fem.optimize.objective import FINISHED

Runs = Mapping[str, Record]


def require_comparable(runs: Runs) -> None:
    (name, first), *others = runs.items()
    for other_name, other in others:
        if other.points.shape[1] != first.points.shape[1]:
            raise InputError("1D and 2D runs cannot be compared. Report on them separately.")
        if set(style.shown(other)) != set(style.shown(first)):
            raise InputError(
                f"{name} and {other_name} have other states or controls, and cannot be compared. "
                "Report on them separately."
            )


def files(runs: Runs) -> dict[str, str | bytes]:
    """By their paths in the report's folder."""
    first = next(iter(runs.values()))
    if len(runs) > 1:
        figures = {"comparison": maps.compared(runs)}
    else:
        figures = {
            "states": maps.fields(first, layout_of(first).states),
            "controls": maps.fields(first, layout_of(first).controls),
        }
        figures["social_cost"] = governing.social_costs(first)
    for index, run in enumerate(runs.values()):
        for name, figure in _of_governing(run).items():
            figures[name + _suffix(index)] = figure
    figures["totals"] = charts.totals(runs)
    figures["convergence"] = charts.convergence(runs)
    figures["switching"] = maps.switching(runs)

    found: dict[str, str | bytes] = {"figures/animation.gif": animation.animate(first)}
    pictures = {}
    for name, figure in figures.items():
        found |= style.both_formats(f"figures/{name}", figure)
        pictures[name] = base64.b64encode(style.render(figure, dpi=150)).decode()
    return found | {"report.html": _page(runs, pictures)}


def _of_governing(run: Record) -> dict[str, Figure]:
    figures = {"prices": governing.prices(run)} if "limits" in run.summary else {}
    if run.zones:
        figures["zone_paths"] = governing.zone_paths(run)
    if run.zones and run.points.shape[1] == 2:
        figures["zones"] = governing.zone_maps(run)
        figures["zone_payoffs"] = governing.zone_payoffs(run)
    return figures


def _suffix(index: int) -> str:
    """Of the figures that each run has for itself."""
    return f"_{index + 1}" if index else ""


def _page(runs: Runs, pictures: Mapping[str, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = _number
    environment.filters["beside"] = _beside
    terms: dict[tuple[str, int], list[float | None]] = {}
    for column, run in enumerate(runs.values()):
        for term, sign in layout_of(run).terms.items():
            terms.setdefault((term, sign), [None] * len(runs))[column] = run.summary["terms"][term]
    is_line = next(iter(runs.values())).points.shape[1] == 1
    return environment.get_template("page.html").render(
        runs=runs,
        summaries=[run.summary for run in runs.values()],
        finished=FINISHED,
        terms=terms,
        pictures=pictures,
        suffix=_suffix,
        switches=_switches(runs),
        viewer=None if is_line else viewer_data(runs),
    )


def _number(value: float | None, digits: int = 7) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def _beside(value: float, others: Floats) -> str:
    """To the fourth digit of the largest of some others."""
    decimals = 3 - math.floor(math.log10(np.abs(others).max() or 1))
    return f"{round(value, decimals) + 0:.{max(decimals, 0)}f}"


def _switches(runs: Runs) -> dict[str, list[Any]]:
    """For each event and run: the earliest, the median and the latest time, if it happens."""
    layout = layout_of(next(iter(runs.values())))
    rows: dict[str, list[Any]] = {layout.event_label(name): [] for name in layout.controls}
    for run in runs.values():
        for name, times in switching_times(run, layout).items():
            happens = not np.isnan(times).all()
            spread = np.nanquantile(times, [0, 0.5, 1]).tolist() if happens else None
            rows[layout.event_label(name)].append(spread)
    return rows

"""Fields over the domain: maps in 2D, and space-time plots in 1D."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pollctl_fem.arrays import Floats
from pollctl_fem.figures.record import Record, frame, layout_of
from pollctl_fem.figures.style import (
    OUTLINE,
    PAGE,
    colours,
    is_uniform,
    label,
    limits,
    literal,
    shown,
    span,
    styled,
)
from pollctl_fem.figures.switching import switching_times
from pollctl_fem.geometry.mesh import Mesh


class Map:
    """Draws one run's fields, with its border, its zones and its region."""

    def __init__(self, run: Record) -> None:
        self.run, self.mesh = run, Mesh(run.points, run.cells)
        width, height = np.ptp(run.points, axis=0) if self.mesh.dim == 2 else (1.0, 0.8)
        self.aspect = float(np.clip(height / width, 0.3, 1.4))
        self.unit = " (km)" if "+units=km" in (run.summary.get("projection") or "") else ""
        if self.mesh.dim == 2:
            self.border = run.points[self.mesh.boundary()]
            self.outline = region_outline(run)
            self.between_zones = zone_borders(run)

    def draw(self, axes: Any, values: Floats, colour_map: str, scale: tuple[float, float]) -> Any:
        """NaN marks the nodes where there is nothing to show."""
        triangles = self.mesh.simplices()
        x, y = self.run.points.T
        grid = Triangulation(x, y, triangles, np.isnan(values)[triangles].any(axis=1))
        picture = axes.tripcolor(grid, values, shading="gouraud", cmap=colour_map, rasterized=True)
        picture.set_clim(*scale)
        picture.set_in_layout(False)  # else the layout measures every triangle
        axes.add_collection(LineCollection(list(self.border), colors="0.3", linewidths=0.5))
        axes.add_collection(LineCollection(list(self.between_zones), colors="0.3", linewidths=0.5))
        axes.add_collection(LineCollection(list(self.outline), colors=OUTLINE, linewidths=1.0))
        known = values[~np.isnan(values)]
        if len(known) and is_uniform(known):
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "boxstyle": "round"}
            text = f"{known.mean():.3g} throughout"
            middle = self.run.points[~np.isnan(values)].mean(axis=0)
            axes.text(*middle, text, ha="center", va="center", size=7, bbox=box)
        axes.set(aspect="equal", adjustable="datalim", box_aspect=self.aspect)
        axes.set(xlabel=f"x{self.unit}", ylabel=f"y{self.unit}")
        axes.margins(0.01)
        axes.spines[:].set_visible(False)
        axes.locator_params(nbins=3)
        axes.label_outer(remove_inner_ticks=True)
        return picture

    def draw_history(
        self, axes: Any, values: Floats, colour_map: str, scale: tuple[float, float]
    ) -> Any:
        """A 1D field against space and time."""
        run, x = self.run, self.run.points[:, 0]
        picture = axes.pcolormesh(
            np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]),
            run.times,
            values[: len(run.times) - 1],
            cmap=colour_map,
            rasterized=True,
        )
        picture.set_clim(*scale)
        for i in np.flatnonzero(np.diff(run.region)):
            axes.axvline(x[i : i + 2].mean(), color=OUTLINE, linewidth=1.0)
        for i in np.flatnonzero(np.diff(run.zone)) if run.zone is not None else ():
            axes.axvline(x[i : i + 2].mean(), color="0.3", linewidth=0.5)
        axes.set(xlabel="x", ylabel="t")
        return picture


def region_outline(run: Record) -> Floats:
    """Segments that cross the midpoints of the edges between nodes inside and outside."""
    triangles = Mesh(run.points, run.cells).simplices()
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1)
    crossing = run.region[edges[..., 0]] != run.region[edges[..., 1]]
    return run.points[edges[crossing]].mean(axis=1).reshape(-1, 2, 2)


def zone_borders(run: Record) -> Floats:
    """Segments from the midpoints of the edges between zones to the centres of their cells."""
    if run.zone is None:
        return np.empty((0, 2, 2))
    edges = Mesh(run.points, run.cells).edges()
    cell, side = np.nonzero(run.zone[edges[..., 0]] != run.zone[edges[..., 1]])
    ends = run.points[edges[cell, side]].mean(axis=1), run.points[run.cells[cell]].mean(axis=1)
    return np.stack(ends, axis=1)


def grid_of(rows: int, columns: int, aspect: float, width: float = PAGE) -> tuple[Figure, Any]:
    panel = (width / columns - 0.75) * aspect + 0.3
    figure = Figure((width, rows * panel + 0.55), layout="compressed")
    return figure, figure.subplots(rows, columns, squeeze=False)


def colour_bar(picture: Any, axes: Any, text: str = "") -> None:
    picture.figure.colorbar(picture, ax=axes, label=text, ticks=MaxNLocator(4), aspect=16)


@styled
def fields(
    run: Record, names: Sequence[str], title: str = "", shares: Sequence[float] = (0, 0.5, 1)
) -> Figure:
    """A row for each field, and a column for each share of the horizon."""
    chart = Map(run)
    if chart.mesh.dim == 1:
        return _histories({"": run}, names, title)
    figure, panels = grid_of(len(names), len(shares), chart.aspect)
    for row, name in zip(panels, names, strict=True):
        for axes, share in zip(row, shares, strict=True):
            index = int(np.abs(run.times[: len(run.fields[name])] - share * run.times[-1]).argmin())
            values = frame(run, name, index)
            # A constant has no range of its own, and takes that of the whole run.
            scale = limits([run], name, [run.fields[name] if is_uniform(values) else values])
            colour_bar(chart.draw(axes, values, colours(run, name), scale), axes)
            axes.set_title(f"{label(run, name)}, t = {run.times[index]:.4g}")
    has_states = not set(names).isdisjoint(layout_of(run).states)
    remark = "each state has its own colour scale at each time" if has_states else ""
    figure.suptitle("\n".join(filter(None, (title, remark))))
    return figure


def overview(run: Record) -> Figure:
    return fields(run, shown(run), "{status}: objective {objective:.7g}".format(**run.summary))


@styled
def compared(runs: Mapping[str, Record], share: float = 0.5) -> Figure:
    """A column for each run, at one share of its horizon, on shared colour scales."""
    charts = [Map(run) for run in runs.values()]
    first, names = charts[0].run, shown(charts[0].run)
    if charts[0].mesh.dim == 1:
        return _histories(runs, names, "")
    figure, panels = grid_of(len(names), len(runs), charts[0].aspect, min(PAGE, 2.4 * len(runs)))
    indices = [int(np.abs(run.times - share * run.times[-1]).argmin()) for run in runs.values()]
    for row, name in zip(panels, names, strict=True):
        values = [frame(run, name, i) for run, i in zip(runs.values(), indices, strict=True)]
        scale = limits(list(runs.values()), name, values)
        pictures = [
            c.draw(a, v, colours(first, name), scale)
            for c, a, v in zip(charts, row, values, strict=True)
        ]
        colour_bar(pictures[0], row, label(first, name))
    for axes, (title, run), index in zip(panels[0], runs.items(), indices, strict=True):
        axes.set_title(f"{literal(title)}, t = {run.times[index]:.4g}")
    return figure


def _histories(runs: Mapping[str, Record], names: Sequence[str], title: str) -> Figure:
    """One run's fields fill rows of three; several runs get a column each."""
    columns = len(runs) if len(runs) > 1 else min(3, len(names))
    rows = -(-len(names) * len(runs) // columns)
    figure = Figure((PAGE if columns > 1 else PAGE / 2, 2.0 * rows + 0.2), layout="constrained")
    for i, name in enumerate(names):
        scale = limits(list(runs.values()), name, [run.fields[name] for run in runs.values()])
        for j, (run_name, run) in enumerate(runs.items()):
            axes = figure.add_subplot(rows, columns, i * len(runs) + j + 1)
            picture = Map(run).draw_history(axes, run.fields[name], colours(run, name), scale)
            colour_bar(picture, axes)
            axes.set_title((f"{literal(run_name)}: " if run_name else "") + label(run, name))
    figure.suptitle(title)
    return figure


@styled
def switching(runs: Mapping[str, Record]) -> Figure:
    """When each control switches, at each place."""
    charts = [Map(run) for run in runs.values()]
    layout = layout_of(charts[0].run)
    times = [switching_times(run, layout) for run in runs.values()]
    if len(layout.controls) <= 3:
        width = PAGE * max(len(layout.controls), 1.4) / 3
        figure, panels = grid_of(len(runs), len(layout.controls), charts[0].aspect, width)
        panels = panels.T
    else:
        width = min(PAGE, 3.0 * len(runs))
        figure, panels = grid_of(len(layout.controls), len(runs), charts[0].aspect, width)
    for column, name in zip(panels, layout.controls, strict=True):
        known = [t[name][~np.isnan(t[name])] for t in times]
        scale = span([values for values in known if len(values)] or [np.zeros(1)])
        for axes, chart, run_name, found, some in zip(
            column, charts, runs, times, known, strict=True
        ):
            if chart.mesh.dim == 1:
                axes.plot(chart.run.points[:, 0], found[name])
                axes.set(
                    xlabel="x",
                    ylabel="t",
                    xlim=chart.run.points[[0, -1], 0],
                    ylim=(-0.02 * chart.run.times[-1], 1.02 * chart.run.times[-1]),
                )
            else:
                picture = chart.draw(axes, found[name], "cividis", scale)
                if len(some):
                    colour_bar(picture, axes)
            if not len(some):
                axes.text(0.5, 0.5, "never used", ha="center", transform=axes.transAxes)
            axes.set_title(
                (f"{literal(run_name)}: " if len(runs) > 1 else "")
                + f"{layout.event_label(name)} at t"
            )
    return figure


@styled
def snapshot(run: Record, names: Sequence[str], index: int) -> Figure:
    """Some fields side by side, at one saved time."""
    chart = Map(run)
    figure, (row,) = grid_of(1, len(names), chart.aspect, min(PAGE, 2.7 * len(names)))
    for axes, name in zip(row, names, strict=True):
        values = frame(run, name, index)
        colour_bar(
            chart.draw(axes, values, colours(run, name), limits([run], name, [values])), axes
        )
        axes.set_title(f"{label(run, name)}, t = {run.times[index]:.4g}")
    return figure


@styled
def regions(runs: Mapping[str, Record]) -> Figure:
    figure, (row,) = grid_of(1, len(runs), 1.1, 0.75 * PAGE)
    for axes, (title, run) in zip(row, runs.items(), strict=True):
        Map(run).draw(axes, run.region.astype(float), "RdPu", (0, 3))
        axes.set_title(literal(title))
    return figure

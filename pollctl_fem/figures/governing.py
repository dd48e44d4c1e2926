"""Zones, prices and social costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pollctl_fem.arrays import Floats
from pollctl_fem.figures.charts import DASHES, line_panels
from pollctl_fem.figures.maps import Map, colour_bar, grid_of
from pollctl_fem.figures.record import Record, layout_of, settings, social_cost
from pollctl_fem.figures.style import PAGE, colours, label, limits, literal, span, styled
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.layout import price_name

_MOST_IN_A_LEGEND, _MOST_ON_A_MAP = 12, 40  # the zones that there is room to name


@styled
def zone_maps(run: Record) -> Figure:
    """Each zone's mean controls in up to four periods, and its payoff per area. For 2D."""
    assert run.zone is not None
    chart, controls, table = Map(run), layout_of(run).controls, run.zones
    periods = np.unique(np.linspace(0, len(table["payoff"]) - 1, 4).round().astype(int))
    figure, panels = grid_of(
        len(controls) + 1, len(periods), chart.aspect, 1.8 * max(len(periods), 2)
    )
    areas = np.array([facts["area"] for facts in run.summary["zones"].values()])
    flows = table["payoff"] / areas / (table["t_end"] - table["t_start"])
    rows = [
        (label(run, u), table[u], colours(run, u), limits([run], u, [table[u]])) for u in controls
    ]
    rows.append(("payoff per area and time", flows, "cividis", span([flows[periods]])))
    for row, (name, values, colour_map, scale) in zip(panels, rows, strict=True):
        for axes, period in zip(row, periods, strict=True):
            picture = chart.draw(axes, values[period, run.zone], colour_map, scale)
        colour_bar(picture, row, name)
    for axes, period in zip(panels[0], periods, strict=True):
        axes.set_title(f"t from {table['t_start'][period, 0]:g} to {table['t_end'][period, 0]:g}")
    return figure


@styled
def zone_payoffs(run: Record) -> Figure:
    """The zones with their names, and each one's whole payoff per area. For 2D."""
    chart, zones = Map(run), run.summary["zones"]
    figure, ((axes,),) = grid_of(1, 1, chart.aspect, 0.6 * PAGE)
    values = np.array([facts["payoff"] / facts["area"] for facts in zones.values()])
    picture = chart.draw(axes, values[run.zone], "cividis", span([values]))
    colour_bar(picture, axes, "payoff per area")
    for index, name in enumerate(zones if len(zones) <= _MOST_ON_A_MAP else ()):
        own = run.points[run.zone == index]
        middle = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()]
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        axes.text(*middle, literal(name), ha="center", va="center", size=6, bbox=box)
    return figure


@styled
def zone_paths(run: Record) -> Figure:
    """Each zone's mean controls against time."""
    controls, names = layout_of(run).controls, list(run.summary["zones"])
    edges = np.append(run.zones["t_start"][:, 0], run.zones["t_end"][-1, 0])
    figure, panels = _in_rows_of_three(len(controls))
    for axes, control in zip(panels, controls, strict=True):
        for index, values in enumerate(run.zones[control].T):
            style = {"linestyle": DASHES[index % len(DASHES)], "linewidth": 1.3, "zorder": 2}
            axes.stairs(values, edges, baseline=None, **style)
        axes.set(title=label(run, control), xlabel="t")
    if len(names) <= _MOST_IN_A_LEGEND:
        figure.legend(panels[0].patches, map(literal, names), loc="outside lower center", ncols=4)
    return figure


@styled
def social_costs(run: Record, shares: Sequence[float] = (0, 0.4, 0.8)) -> Figure:
    """Of one more unit of each state, in current value. Red is a cost, and blue a benefit."""
    chart, states = Map(run), layout_of(run).states
    if chart.mesh.dim == 1:
        figure, panels = _in_rows_of_three(len(states))
        for axes, state in zip(panels, states, strict=True):
            costs = social_cost(run, state)
            colour_bar(chart.draw_history(axes, costs, *_signed(costs)), axes)
            axes.set_title(f"cost of {label(run, state)}")
            axes.grid(False)
        return figure
    figure, grid = grid_of(len(states), len(shares), chart.aspect)
    indices = [int(np.abs(run.times - share * run.times[-1]).argmin()) for share in shares]
    for row, state in zip(grid, states, strict=True):
        costs = social_cost(run, state)[indices]
        for axes, values, index in zip(row, costs, indices, strict=True):
            picture = chart.draw(axes, values, *_signed(costs))
            axes.set_title(f"cost of {label(run, state)}, t = {run.times[index]:.4g}")
        colour_bar(picture, row)
    return figure


@styled
def prices(run: Record) -> Figure:
    """A row for each limit: its amount, its price over time, and for one at each point a map."""
    found, chart = run.summary["limits"], Map(run)
    columns = 3 if layout_of(run).prices else 2
    figure, panels = line_panels(len(found), columns, 2.0 * len(found))
    times = run.totals["t"]
    for row, (name, facts) in zip(panels.reshape(-1, columns), found.items(), strict=True):
        amounts, title = run.totals[f"limit_{name}"], literal(facts["of"])
        given = settings(run)["limits"][name]
        bound = Expression(str(given.get("at_most", given.get("at_least"))), ["t"])(t=times)
        if facts["over"] == "space and time":
            spent = np.cumsum(np.nan_to_num(amounts[:-1])) * times[1]
            amounts, title = np.append(0, spent), f"∫∫ {title} so far"
        else:
            title = f"the worst {title}" if facts["over"] == "each point" else f"∫ {title}"
        row[0].plot(times, amounts)
        row[0].plot(times, np.where(np.isnan(amounts), np.nan, bound), "k--", linewidth=0.8)
        row[0].set(title=f"{literal(name)}: {title}", xlabel="t")
        path = np.where(np.isnan(run.totals[f"limit_{name}"]), np.nan, run.totals[price_name(name)])
        row[1].plot(times, path, "C3")
        row[1].set(title="its price, discounted to t = 0", xlabel="t")
        row[1].set_ylim(0, 1.08 * np.nanmax(path, initial=0) or 1)
        if facts["over"] == "each point":
            _price_map(row[2], chart, run.fields[price_name(name)])
        elif columns == 3:
            row[2].axis("off")
    return figure


def _price_map(axes: Any, chart: Map, prices: Floats) -> None:
    """It is often at a few nodes, which then get a ring."""
    points, summed = chart.run.points, np.gradient(chart.run.times) @ prices
    axes.set_title("its price, over the saved times")
    if chart.mesh.dim == 1:
        axes.plot(points[:, 0], summed, "C3")
        axes.set(xlabel="x", ylim=(0, 1.08 * summed.max() or 1))
        return
    axes.grid(False)
    colour_bar(chart.draw(axes, summed, "Reds", (0, summed.max() or 1)), axes)
    if (binding := summed > 0.01 * summed.max()).mean() < 0.02:
        axes.plot(
            *points[binding].T, "o", color="C3", fillstyle="none", markersize=7, clip_on=False
        )


def _in_rows_of_three(count: int) -> tuple[Figure, Any]:
    rows, columns = -(-count // 3), min(count, 3)
    figure, panels = line_panels(rows, columns, 2.2 * rows, PAGE * max(columns, 1.5) / 3)
    for axes in panels[count:]:
        axes.axis("off")
    return figure, panels[:count]


def _signed(costs: Floats) -> tuple[str, tuple[float, float]]:
    """A colour map and its range, in which white is 0."""
    low, high = float(costs.min()), float(costs.max())
    size = max(-low, high) or 1.0
    if min(-low, high) > 1e-3 * size:
        return "RdBu_r", (-size, size)
    return ("Reds", (0, size)) if high >= -low else ("Blues_r", (-size, 0))

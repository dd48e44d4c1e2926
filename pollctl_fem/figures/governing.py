"""Prices, social costs and the game."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.figures import scales
from pollctl_fem.figures.courses import Course
from pollctl_fem.figures.maps import Map, maps_of
from pollctl_fem.figures.overview import of_courses
from pollctl_fem.figures.plates import Panel, Plate, Strip
from pollctl_fem.figures.record import Record, layout_of, settings, social_cost
from pollctl_fem.figures.style import Picture, literal, styled
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.layout import price_name

_MOST_TO_NAME = 40  # zones


def social_costs(run: Record) -> Picture:
    """Of one more unit of each state, in current value. Red is a cost, and blue a benefit."""
    layout, courses = layout_of(run), []
    for state in layout.states:
        costs = social_cost(run, state)
        courses.append(Course(run, f"cost of {layout.label(state)}", costs, *scales.signed(costs)))
    return of_courses(courses)


@styled
def game(found: Mapping[str, Any]) -> Picture:
    """What each zone gains by cooperating, from game.json."""
    alone, together = (found[name]["payoffs"] for name in ("nash", "planner"))
    gains = {zone: together[zone] - alone[zone] for zone in alone}
    largest = sorted(gains, key=lambda zone: -abs(gains[zone]))[:_MOST_TO_NAME]
    zones, plate = sorted(largest, key=gains.__getitem__), Plate()
    [axes] = plate.charts(1, height=0.3 + 0.17 * len(zones))
    values = [gains[zone] for zone in zones]
    axes.barh(
        range(len(zones)), values, color=["C0" if gain > 0 else "C3" for gain in values], zorder=2
    )
    axes.set_yticks(range(len(zones)), [literal(zone) for zone in zones])
    axes.axvline(0, color="0.3", linewidth=0.6)
    floor = scales.NOISE * max(map(abs, alone.values()))
    axes.set_xlim(1.1 * min(*values, 0) - floor, 1.1 * max(*values, 0) + floor or 1)
    axes.set(title="what each zone gains by cooperating", xlabel="payoff")
    return plate.finish()


@styled
def prices(run: Record, title: str = "") -> Picture:
    """Each limit's amount and price over time, and maps of the prices at each point."""
    found, plate, times, mapped = run.summary["limits"], Plate(title), run.totals["t"], {}
    is_infeasible = run.summary["status"] == "infeasible"
    for name, facts in found.items():
        amounts, label = run.totals[f"limit_{name}"], literal(facts["of"])
        given = settings(run)["limits"][name]
        bound = Expression(str(given.get("at_most", given.get("at_least"))), ["t"])(t=times)
        path = np.where(np.isnan(amounts), np.nan, run.totals[price_name(name)])
        if facts["over"] == "space and time":
            spent = np.cumsum(np.nan_to_num(amounts[:-1])) * times[1]
            amounts, label = np.append(0, spent), f"∫∫ {label} so far"
        else:
            label = f"the worst {label}" if facts["over"] == "each point" else f"∫ {label}"
        left, right = plate.charts(2, height=1.2)
        left.plot(times, amounts)
        left.plot(times, np.where(np.isnan(amounts), np.nan, bound), "k--", linewidth=0.8)
        low, high = scales.span([amounts, bound[~np.isnan(amounts)]])
        left.set(title=f"{literal(name)}: {label}", xlabel="t", ylim=scales.padded((low, high)))
        if facts["price"] is None:
            why = "the limits cannot all be met" if is_infeasible else "the search did not heed it"
            right.text(0.5, 0.5, f"no price, since {why}", ha="center")
            right.set(xlim=(0, 1), ylim=(0, 1))
            right.set_axis_off()
            continue
        right.plot(times, path, "C3")
        right.set(title="its price, discounted to t = 0", xlabel="t")
        right.set_ylim(0, 1.08 * np.nanmax(path, initial=0) or 1)
        if facts["over"] == "each point" and run.fields[price_name(name)].any():
            summed = np.gradient(run.times) @ run.fields[price_name(name)]
            mapped[f"price of {literal(name)}, over the saved times"] = summed
    if run.points.shape[1] == 2:
        _price_maps(plate, maps_of(run)[0], mapped)
    elif mapped:
        for axes, (label, summed) in zip(plate.charts(len(mapped), 2), mapped.items(), strict=True):
            axes.plot(run.points[:, 0], summed, "C3")
            axes.set(title=label, xlabel="x", ylim=(0, 1.08 * summed.max()))
    return plate.finish()


def _price_maps(plate: Plate, chart: Map, prices: Mapping[str, Floats]) -> None:
    """A price is often at a few nodes, which then get a ring."""
    strips = [
        Strip(name, [Panel(chart, own)], "Reds", [(0, own.max())]) for name, own in prices.items()
    ]
    for [picture], own in zip(plate.maps(strips), prices.values(), strict=True):
        if (binding := own > 0.01 * own.max()).mean() < 0.02:
            rings = {"color": "C3", "fillstyle": "none", "markersize": 7, "clip_on": False}
            picture.axes.plot(*chart.run.points[binding].T, "o", **rings)

"""How a policy stands to the limits, for the summary and the files. Collective."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.limits.multipliers import Limit, Worst
from pollctl_fem.problem.setup import Problem
from pollctl_fem.scenario.layout import price_name

_INTEGRALS = {"each point": "", "space": "∫ ", "space and time": "∫∫ "}


@dataclass
class Standing:
    summary: dict[str, dict[str, Any]] = field(default_factory=dict)
    paths: dict[str, Floats] = field(default_factory=dict)  # columns of totals.csv
    maps: dict[str, Floats] = field(default_factory=dict)  # the prices at each point
    notes: list[str] = field(default_factory=list)


def standing(problem: Problem, policy: Floats, status: str) -> Standing:
    """The last sweep forward must be the policy's."""
    found = Standing()
    for limit in problem.limits:
        name, declared, amounts = limit.name, limit.declared, problem.amounts(limit, policy)
        if not limit.is_charging:
            limit.measure([amounts])
        worst = limit.worst(amounts)
        is_met = declared.sign * (worst.amount - worst.bound) <= worst.allowance
        has_price = limit.is_charging and status != "infeasible"
        found.summary[name] = {
            "of": declared.of,
            "over": declared.over,
            "value": worst.amount,
            "at_most" if declared.sign > 0 else "at_least": worst.bound,
            "time": worst.time,
            "point": worst.point,
            "allowance": worst.allowance,
            "met": is_met,
            "price": limit.price(amounts) if has_price else None,
        }
        path, prices = limit.paths(amounts)
        prices = prices if has_price else np.full_like(prices, np.nan)
        found.paths |= {f"limit_{name}": path, price_name(name): prices}
        if limit.is_pointwise:
            found.maps[price_name(name)] = limit.prices(amounts) * has_price
        if has_price and limit.is_pinned(amounts):
            found.notes.append(
                f"limits.{name} is as tight as it can be, so easing it may gain less than its "
                "price says. A slightly easier bound gives the true price"
            )
        if not is_met:
            found.notes.append(_broken(limit, worst, status))
    return found


def _broken(limit: Limit, worst: Worst, status: str) -> str:
    declared = limit.declared
    places = [place(np.array(worst.point))] if worst.point else []
    places += [] if worst.time is None else [f"t = {worst.time:g}"]
    subject = _INTEGRALS[declared.over] + declared.of
    side = "above" if declared.sign > 0 else "below"
    verdict = "cannot be met by any policy found" if status == "infeasible" else "is not met"
    return (
        f"limits.{limit.name} {verdict}: {subject} is {worst.amount:.6g}"
        f"{' at ' + ', '.join(places) if places else ''}, which is "
        f"{abs(worst.amount - worst.bound):.3g} {side} its bound of {worst.bound:.6g}"
    )

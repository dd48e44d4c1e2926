"""How a policy stands to the limits, for the summary and the files. Collective."""

import numpy as np

from pollctl_fem.arrays import place
from pollctl_fem.limits.limit import Limit, Worst
from pollctl_fem.limits.penalties import amounts_of, limits_of
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.layout import price_name
from pollctl_fem.solving.solver import Report
from pollctl_fem.sweeps.trajectory import Trajectory

_INTEGRALS = {"each point": "", "space": "∫ ", "space and time": "∫∫ "}


def add_standing(problem: Problem, trajectory: Trajectory, status: Status, report: Report) -> None:
    report.facts["limits"] = summary = {}
    for limit in limits_of(problem):
        name, declared, amounts = limit.name, limit.declared, amounts_of(problem, limit, trajectory)
        if not limit.has_penalty and status is not Status.INFEASIBLE:
            limit.measure(amounts)
        worst = limit.worst(amounts)
        is_met = declared.sign * (worst.amount - worst.bound) <= worst.allowance
        has_price = limit.has_penalty and status is not Status.INFEASIBLE
        summary[name] = {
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
        report.totals |= {f"limit_{name}": path, price_name(name): prices}
        if limit.is_pointwise:
            report.fields[price_name(name)] = limit.prices(amounts) * has_price
        if has_price and limit.is_pinned(amounts):
            report.notes.append(
                f"limits.{name} is as tight as it can be, so easing it may gain less than its "
                "price says. A slightly easier bound gives the true price"
            )
        if not is_met:
            report.notes.append(_broken(limit, worst, status))


def _broken(limit: Limit, worst: Worst, status: Status) -> str:
    declared = limit.declared
    places = []
    if worst.point:
        places.append(place(np.array(worst.point)))
    if worst.time is not None:
        places.append(f"t = {worst.time:g}")
    where = f" at {', '.join(places)}" if places else ""
    subject = _INTEGRALS[declared.over] + declared.of
    side = "above" if declared.sign > 0 else "below"
    verdict = "cannot be met by any policy found" if status is Status.INFEASIBLE else "is not met"
    return (
        f"limits.{limit.name} {verdict}: {subject} is {worst.amount:.6g}{where}, which is "
        f"{abs(worst.amount - worst.bound):.3g} {side} its bound of {worst.bound:.6g}"
    )

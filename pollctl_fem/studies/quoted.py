"""The figures that a study quotes beside its objective, and how far refine.py trusts each."""

from typing import Any

from pollctl_fem.runs.result import Result
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.layout import PAYOFF, Layout, bracketed, price_name
from pollctl_fem.studies.accuracy import richardson
from pollctl_fem.studies.objectives import INCOMPARABLE, size_of_terms

COST = "cost of limits"  # against the optimum without them
DOUBTFUL = 0.05  # an error relative to its figure

Row = dict[str, Any]


def figures_of(result: Result, unlimited: Result | None) -> Row:
    """The mean of each output, the price of each limit, and what the limits cost."""
    found = {name: facts["mean"] for name, facts in result.summary.get("outputs", {}).items()}
    if unlimited is not None:
        for name, facts in result.summary["limits"].items():
            found[price_name(name)] = facts["price"]
        is_known = not {result.status, unlimited.status} & {*INCOMPARABLE}
        cost = unlimited.objective - result.objective
        noise = 10 * result.scenario.optimizer.tolerance * size_of_terms(result)
        found[COST] = (cost if abs(cost) > noise else 0.0) if is_known else None
    return found


def estimates(
    names: list[str], series: dict[str, list[Row]], orders: dict[str, int]
) -> dict[str, Row]:
    """Of each figure, from the runs of each axis. One that some run lacks has no error."""
    found = {}
    for name in names:
        values = {axis: [row[name] for row in rows] for axis, rows in series.items()}
        base = values["time"][0]
        found[name] = {"value": base, "error": None, "extrapolated": None, "doubtful": True}
        if any(None in own for own in values.values()):
            continue
        size = max(abs(value) for own in values.values() for value in own)
        parts = {axis: richardson(own, orders[axis], 1e-9 * size) for axis, own in values.items()}
        # Where the values do not settle, they say at least how far they have moved.
        errors = [
            max(abs(parts[axis]["error"]), max(own) - min(own)) for axis, own in values.items()
        ]
        found[name] |= parts | {
            "error": sum(errors),
            "extrapolated": base - sum(part["error"] for part in parts.values()),
            "doubtful": sum(errors) > DOUBTFUL * size,
        }
    return found


def tell(
    figures: dict[str, Row], series: dict[str, list[Row]], layout: Layout, printer: Printer
) -> None:
    for name, own in figures.items():
        label = (
            bracketed(COST, layout.units.get(PAYOFF)) if name == COST else layout.column_title(name)
        )
        if own["error"] is None:
            printer.line(
                f"warning: {label} is not known in every run, as where a limit cannot be met"
            )
            continue
        figure = f"{own['value']:.6g} ± {own['error']:.2g}"
        printer.line(f"{label}: {figure}; extrapolated {own['extrapolated']:.6g}")
        if own["doubtful"]:
            axis = max(series, key=lambda axis: abs(own[axis]["error"]))
            values = ", ".join(f"{row[name]:.4g}" for row in series[axis])
            halved, key = ("cells", "domain.refine") if axis == "space" else ("steps", "time.step")
            printer.line(
                f"warning: {label} has not settled: it is {values} as the {halved} are halved. Do "
                f"not quote it before a finer {key} agrees"
            )

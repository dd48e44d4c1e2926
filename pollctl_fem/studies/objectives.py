"""When the objectives of two results really differ."""

from pollctl_fem.runs.result import Result

INCOMPARABLE = ("interrupted", "infeasible")  # the statuses whose objective means little


def size_of_terms(result: Result) -> float:
    """What differences between objectives are measured against."""
    return sum(map(abs, result.summary["terms"].values()))


def is_clearly_higher(one: Result, other: Result) -> bool:
    """By more than the tolerances of the other's search and limits explain."""
    margin = other.scenario.optimizer.tolerance * size_of_terms(other)
    for limit in other.summary.get("limits", {}).values():
        margin += (limit["price"] or 0) * limit["allowance"]
    return one.objective > other.objective + 10 * margin

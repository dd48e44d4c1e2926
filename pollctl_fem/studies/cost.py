"""What the rules and limits of a scenario cost, against the free optimum."""

from os import PathLike
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.model.choice import PythonModel, choose
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.runs.folder import COST
from pollctl_fem.runs.result import Result
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.layout import PAYOFF
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.studies.objectives import INCOMPARABLE, is_clearly_higher, size_of_terms
from pollctl_fem.studies.pairs import pair_in
from pollctl_fem.transport.kernels import PythonKernels


def cost(
    scenario: Scenario,
    *,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    comm: Comm | None = None,
    model: PythonModel | None = None,
    kernel: PythonKernels | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Solve a scenario with its rules and limits, and without them. Collective.

    Args:
        scenario: a problem with `[rules]` or `[limits]`.
        output: a folder for cost.json, and for the run folders `ruled` and `free`.
        resume, comm, model, kernel, progress: as for `solve`.

    Returns:
        What cost.json holds: the `status` and the `objective` of `ruled` and of `free`, and the
        `cost`, which is their difference. With zones, `by_zone` says who bears it.
    """
    comm = communicator(comm)
    printer = Printer(progress and comm.rank == 0)
    scenario = choose(scenario, model, kernel is not None).scenario
    lifted = [f"rules.{name}" for name in scenario.rules or ()]
    lifted += [f"limits.{name}" for name in scenario.limits or ()]
    if not lifted:
        raise InputError(
            "the scenario has no [rules] and no [limits], and so nothing that could cost. Add one, "
            "as with --set rules.NAME.uniform=everywhere."
        )
    if scenario.optimizer.method != "auto":
        raise InputError('a cost compares two optima. Set optimizer.method = "auto".')
    with pair_in(output, COST, comm, model=model, kernel=kernel, progress=progress) as pair:
        printer.line(f"with {', '.join(lifted)}:")
        ruled = pair.solve("ruled", scenario, resume=resume)
        if ruled.status == "interrupted":
            return {name: {"status": ruled.status} for name in ("ruled", "free")} | {"cost": None}
        printer.line("free:")
        unruled = scenario.replace(dict.fromkeys(lifted))
        free = pair.solve("free", unruled, resume=resume)
        if not {ruled.status, free.status} & {*INCOMPARABLE} and is_clearly_higher(ruled, free):
            printer.line("free again, from the ruled policy, which is in a better basin:")
            free = pair.solve("free", unruled, start=ruled)

        found: dict[str, Any] = {}
        for name, result in (("ruled", ruled), ("free", free)):
            found[name] = {"status": result.status, "objective": result.objective}
        is_known = ruled.status not in INCOMPARABLE and free.status not in INCOMPARABLE
        found["cost"] = free.objective - ruled.objective if is_known else None
        if scenario.zones and found["cost"] is not None:
            before, after = free.summary["zones"], ruled.summary["zones"]
            found["by_zone"] = {
                name: before[name]["payoff"] - after[name]["payoff"] for name in after
            }
        _tell(found, free, printer)
        pair.record(found)
    return found


def _tell(found: dict[str, Any], free: Result, printer: Printer) -> None:
    size = size_of_terms(free)
    if found["cost"] is None:
        printer.line("the cost is not known, since a run is interrupted or infeasible")
        return
    if "by_zone" in found:
        printer.table([{"zone": name, "cost": own} for name, own in found["by_zone"].items()])
    share = f", or {found['cost'] / size:.2%} of the size of the objective's terms" if size else ""
    cost = free._solution.layout.amount(f"{found['cost']:.6g}", PAYOFF)
    printer.line(f"against the free optimum, the cost is {cost}{share}")
    for name in ("ruled", "free"):
        if found[name]["status"] != "converged":
            printer.line(f"warning: the {name} run is {found[name]['status']}, so that is unsure")

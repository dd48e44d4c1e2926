"""The discretisation error of the objective, by halving the cells and the step."""

import math
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.driver import solve
from pollctl_fem.errors import InputError
from pollctl_fem.model.choice import PythonModel, choose
from pollctl_fem.optimize.status import FINISHED
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.posing import further_fields
from pollctl_fem.problem import memory
from pollctl_fem.problem.setup import plain_model
from pollctl_fem.runs import tables
from pollctl_fem.runs.collective import claimed
from pollctl_fem.runs.result import Result
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.scenario import Scenario, declare
from pollctl_fem.transport.kernels import PythonKernels

_ORDER_IN_SPACE = 2
_OTHER_BASIN = 0.25  # the drift of a total from which on two runs count as different in kind


def refine(
    scenario: Scenario,
    *,
    output: str | PathLike[str] | None = None,
    halvings: int = 2,
    comm: Comm | None = None,
    model: PythonModel | None = None,
    kernel: PythonKernels | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Halve the cell size, and apart from that the step, and extrapolate. Collective.

    Args:
        scenario: the coarsest of the problems.
        output: a folder for refine.json and refine.csv.
        halvings: how often, from 2 to 6.
        comm, model, kernel, progress: as for `solve`.

    Returns:
        What refine.json holds: the `runs`, the `order` and `error` in `space` and in `time`, the
        total `error` of the scenario's own `objective`, the `extrapolated` objective, and whether
        the runs share the `same_basin`.
    """
    if not 2 <= halvings <= 6:
        raise InputError(f"halvings must be from 2, which an order needs, to 6, not {halvings}.")
    comm = communicator(comm)
    printer = Printer(progress and comm.rank == 0)
    choice = choose(scenario, model, kernel is not None)
    scenario = choice.scenario
    plan = [
        (0, 0),
        *((n, 0) for n in range(1, halvings + 1)),
        *((0, n) for n in range(1, halvings + 1)),
    ]
    runs: list[dict[str, Any]] = []
    study: dict[str, Any] = {"runs": runs}
    paths: list[Floats] = []
    with ExitStack() as stack:
        names = ("refine.csv", "refine.json")
        folder = None if output is None else stack.enter_context(claimed(comm, output, names))
        stack.enter_context(interruption.deferred())
        for in_space, in_time in plan:
            finer = scenario.replace(
                {
                    "domain.refine": scenario.domain.refine + in_space,
                    "time.step": scenario.time.step / 2**in_time,
                }
            )
            # Each run starts afresh: a coarse policy would carry its own local maximum along.
            result = solve(
                finer, comm=comm, model=choice.model or model, kernel=kernel, progress=False
            )
            facts, dim = result.summary, result._solution.space.points.shape[1]
            paths.append(_state_totals(result, 2**in_time))
            del result
            runs.append(
                {"space_halvings": in_space, "time_halvings": in_time, "step": finer.time.step}
                | {key: facts[key] for key in ("nodes", "status", "objective", "gap")}
                | {"maxima": 1 + len(facts.get("other_maxima", ())), "drift": _drift(paths)}
            )
            printer.line(
                "{nodes:>9,} nodes, step {step:<8g} {status}: {objective:.10g}".format(**runs[-1])
            )
            if len(runs) == 1:
                plain = plain_model(choice, declare(scenario))
                budget = memory.Budget(scenario, plain, further_fields(plain), comm)
                budget.admit(facts["nodes"] * 2 ** (dim * halvings))
            if interruption.requested(comm):
                break
        study["converged"] = len(runs) == len(plan) and all(r["status"] in FINISHED for r in runs)
        if len(runs) == len(plan):
            study["same_basin"] = all(run["drift"] < _OTHER_BASIN for run in runs)
            study |= _estimates(runs, scenario)
            _tell(study, printer)
        if folder:
            folder.do(
                lambda f: f.write({names[0]: tables.to_csv(runs), names[1]: tables.to_json(study)})
            )
    return study


def _state_totals(result: Result, every: int) -> Floats:
    """∫|x| of each state, at the times of the coarsest run."""
    solution = result._solution
    totals = [np.abs(step) @ solution.space.weights for step in solution.states[::every]]
    return solution.space.sum(np.array(totals))


def _drift(paths: list[Floats]) -> float:
    """How far the latest run's totals lie from the first's at most, relative to their size."""
    size = np.maximum(paths[0], paths[-1]).max(axis=0) + 1e-300
    return float((np.abs(paths[-1] - paths[0]).max(axis=0) / size).max())


def _estimates(runs: list[dict[str, Any]], scenario: Scenario) -> dict[str, Any]:
    base, is_optimised = runs[0]["objective"], scenario.optimizer.method != "none"
    noise = 1e-11 * abs(base) + is_optimised * max(run["gap"] for run in runs) / 100
    parts = {}
    for axis, formal in (("space", _ORDER_IN_SPACE), ("time", scenario.time.order)):
        finer = [run["objective"] for run in runs if run[f"{axis}_halvings"]]
        parts[axis] = richardson([base, *finer], formal, noise)
    return parts | {
        "objective": base,
        "error": sum(abs(part["error"]) for part in parts.values()),
        "extrapolated": base - sum(part["error"] for part in parts.values()),
    }


def richardson(values: list[float], formal: int, noise: float) -> dict[str, Any]:
    """The observed order of the last three values, and the error of the first."""
    coarse, fine = values[-2] - values[-3], values[-1] - values[-2]
    order = math.log2(coarse / fine) if coarse * fine > 0 and abs(fine) > noise else None
    regular = order is not None and 0.5 <= order <= formal + 1
    # An irregular sequence, as from a region's jagged edge, gets the cautious first order.
    limit = values[-1] + fine / (2 ** (order if order and regular else 1) - 1)
    return {"order": order, "error": values[0] - limit, "regular": regular}


def _tell(study: dict[str, Any], printer: Printer) -> None:
    for axis in ("space", "time"):
        part = study[axis]
        order = (
            "no order observed" if part["order"] is None else f"observed order {part['order']:.2f}"
        )
        doubt = "" if part["regular"] else " (rough: the values do not converge regularly)"
        printer.line(f"{axis}: {order}, estimated error {part['error']:+.2e}{doubt}")
    if not study["same_basin"]:
        printer.line(
            "warning: the runs do not share one basin, or the first is far too coarse: a state's "
            f"total differs by {max(run['drift'] for run in study['runs']):.0%} between them. The "
            "estimates then mean little; begin with a finer scenario."
        )
    elif any(run["maxima"] > 1 for run in study["runs"]):
        printer.line("note: there are several local maxima; each run took the best that it found")
    printer.line(
        "objective {objective:.8g} ± {error:.2g}; extrapolated {extrapolated:.8g}".format(**study)
    )

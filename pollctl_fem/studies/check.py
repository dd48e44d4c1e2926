"""Validate a scenario against its mesh and data, without optimising."""

from typing import Any

from pollctl_fem import waiting
from pollctl_fem.errors import StepTooLongError
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.optimize.taylor import taylor_orders
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.problem.setup import Problem
from pollctl_fem.problem.starting import starting_policy
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.solving import summary
from pollctl_fem.sweeps import failures as diagnosis
from pollctl_fem.transport.kernels import PythonKernels

LEAST_ORDER = 1.8


def check(
    scenario: Scenario,
    *,
    comm: Comm | None = None,
    model: PythonModel | None = None,
    kernel: PythonKernels | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Build the problem and run a Taylor test. Collective.

    Args:
        scenario: the problem to check.
        comm, model, kernel, progress: as for `solve`.

    Returns:
        The `memory` in bytes, the `taylor_orders` by control, and whether they `passed`. An order
        is None where the objective is linear in that control to round-off.
    """
    comm = communicator(comm)
    printer = Printer(progress and comm.rank == 0)
    with waiting.shown(progress), Problem(scenario, comm, model, kernel) as problem:
        start = starting_policy(problem)
        for line in summary.headlines(summary.describe(problem)):
            printer.line(line)
        needed, available = problem.memory.needed(problem.space.nodes), problem.memory.available
        printer.line(f"memory: about {needed / 1e9:.2f} GB of {available / 1e9:.1f} GB")
        if problem.forward(start) and (
            overshoot := diagnosis.find_overshoot(problem, start, problem.steps)
        ):
            if overshoot.unstable:
                raise StepTooLongError(overshoot.message)
            printer.line(f"note: {overshoot.message}")
        found = taylor_orders(ReducedObjective(problem), start)
        orders = dict(zip(problem.layout.controls, found, strict=True))
    passed = all(order is None or order >= LEAST_ORDER for order in orders.values())
    shown = (
        f"{name} {'exact' if order is None else f'{order:.2f}'}" for name, order in orders.items()
    )
    printer.line(f"Taylor test {'passed' if passed else 'FAILED'}, with orders: {', '.join(shown)}")
    return {"memory": needed, "taylor_orders": orders, "passed": passed}

"""Validate a scenario against its mesh and data, without optimising."""

from typing import Any

from pollctl_fem.fem import memory
from pollctl_fem.fem.kernels import PythonKernel
from pollctl_fem.fem.problem import Problem
from pollctl_fem.fem.reduced import ReducedObjective
from pollctl_fem.model.adjoint import CONTROLS
from pollctl_fem.model.equations import Model
from pollctl_fem.optimize.taylor import taylor_orders
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.runs import summary
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.scenario import Scenario

LEAST_ORDER = 1.8


def check(
    scenario: Scenario,
    *,
    comm: Comm | None = None,
    model: Model | type[Model] | None = None,
    kernel: PythonKernel | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Build the problem and run a Taylor test. Collective.

    Returns `memory` in bytes, `taylor_orders` by control, and whether they `passed`. An order is
    None where the objective is linear in that control to round-off.
    """
    comm = communicator(comm)
    printer = Printer(progress and comm.rank == 0)
    with Problem(scenario, comm, model, kernel) as problem:
        problem.starting_policy()
        for line in summary.headlines(summary.describe(problem)):
            printer.line(line)
        needed = memory.estimate(scenario, problem.space.nodes, comm.size)
        printer.line(f"memory: about {needed / 1e9:.2f} GB of {memory.capacity(comm) / 1e9:.1f} GB")
        orders = dict(zip(CONTROLS, taylor_orders(ReducedObjective(problem)), strict=True))
    passed = all(order is None or order >= LEAST_ORDER for order in orders.values())
    shown = (
        f"{name} {'exact' if order is None else f'{order:.2f}'}" for name, order in orders.items()
    )
    printer.line(f"Taylor test {'passed' if passed else 'FAILED'}, with orders: {', '.join(shown)}")
    return {"memory": needed, "taylor_orders": orders, "passed": passed}

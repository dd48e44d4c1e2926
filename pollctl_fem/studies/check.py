"""Validate a scenario against its mesh and data, without optimising."""

from typing import Any

from pollctl_fem import waiting
from pollctl_fem.analysis.taylor import taylor_orders
from pollctl_fem.errors import StepTooLongError
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.posing import posed, with_finite_bounds
from pollctl_fem.problem.starting import starting_policy
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.solving import summary
from pollctl_fem.sweeps.failures import find_overshoot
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
    with waiting.shown(progress), posed(scenario, comm, model, kernel, may_smooth=False) as problem:
        start = starting_policy(problem)
        for line in summary.headlines(summary.describe(problem)):
            printer.line(line)
        memory = problem.setup.memory
        needed, available = memory.needed(problem.space.nodes), memory.available
        printer.line(f"memory: about {needed / 1e9:.2f} GB of {available / 1e9:.1f} GB")
        trajectory = problem.sweeps.forward(start)
        if trajectory.is_finite and (overshoot := find_overshoot(problem.sweeps, trajectory)):
            if overshoot.unstable:
                raise StepTooLongError(overshoot.message)
            printer.line(f"note: {overshoot.message}")
        with_finite_bounds(problem, start)
        found = taylor_orders(problem.objective, start)
        orders = dict(zip(problem.declaration.control_names, found, strict=True))
    passed = all(order is None or order >= LEAST_ORDER for order in orders.values())
    shown = []
    for name, order in orders.items():
        shown.append(f"{name} exact" if order is None else f"{name} {order:.2f}")
    verdict = f"Taylor test {'passed' if passed else 'FAILED'}, with orders: {', '.join(shown)}"
    printer.line(
        verdict if orders else "the model runs, and has no controls whose gradient to test"
    )
    return {"memory": needed, "taylor_orders": orders, "passed": passed}

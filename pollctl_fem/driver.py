"""From a scenario to a result."""

import time
import warnings
from contextlib import ExitStack
from os import PathLike

from pollctl_fem import interruption, waiting
from pollctl_fem.errors import InputError
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.parallel import Comm, communicator
from pollctl_fem.posing import posed, solver_for
from pollctl_fem.problem.starting import starting_policy
from pollctl_fem.runs.collective import claimed
from pollctl_fem.runs.folder import run_names
from pollctl_fem.runs.result import Result
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.solving import starts
from pollctl_fem.solving.job import Job
from pollctl_fem.transport.kernels import PythonKernels


def solve(
    scenario: Scenario,
    *,
    comm: Comm | None = None,
    model: PythonModel | None = None,
    kernel: PythonKernels | None = None,
    start: starts.Start | None = None,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    sensitivities: bool = False,
    progress: bool = True,
) -> Result:
    """Find the best policy. Every rank of `comm` must call this.

    Args:
        scenario: the problem, and how to solve it.
        comm: the ranks to solve on; by default the world.
        model: your own equations: a subclass of `Model` or of `System`, or an instance of one.
        kernel: φ(source, receiver) or a `Separable`, in place of the scenario's kernel; for
            several spillovers, a dictionary of them by name.
        start: in place of the scenario's starting policy, that of a result, a run or a run
            folder, or an array as `Functional` takes it. Other basins are then not sought.
        output: a run folder to claim before solving, to checkpoint in, and to save to.
        resume: continue from the checkpoint or the results in `output`, if there are any.
        sensitivities: add the derivatives by the scenario's numbers to the summary.
        progress: print progress from rank 0.

    Returns:
        The best policy found, also if the search did not converge: see its `status`. Ctrl-C and
        SIGTERM end the search, with the status `interrupted`.
    """
    began, comm = time.perf_counter(), communicator(comm)
    if resume and output is None:
        raise InputError("resume=True needs output=, the folder to resume from.")
    printer = Printer(progress and comm.rank == 0)
    with ExitStack() as stack:
        stack.enter_context(waiting.shown(progress))
        problem = stack.enter_context(posed(scenario, comm, model, kernel))
        if start is None:
            policy = starting_policy(problem)
        else:
            policy, notes = starts.policy_from(start, problem)
            problem.setup.notes += notes
        folder = None
        if output is not None:
            folder = stack.enter_context(claimed(comm, output, run_names(scenario)))

        job = Job(solver_for(problem, sensitivities), printer, folder, began)
        resumed = job.resume() if resume else None
        if resumed is None:
            job.record_start(start)
        else:
            policy = resumed
        stack.enter_context(interruption.deferred())
        result = job.run(policy, sensitivities)
        job.save(result)
        if comm.rank == 0 and not progress:
            for text in result.summary["warnings"]:
                warnings.warn(f"the results may mean nothing: {text}", stacklevel=2)
        return result

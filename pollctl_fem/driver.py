"""From a scenario to a result."""

import time
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem.kernels import PythonKernel
from pollctl_fem.fem.problem import Problem
from pollctl_fem.fem.reduced import ReducedObjective
from pollctl_fem.fem.sensitivities import sensitivities as differentiate
from pollctl_fem.model.equations import Model
from pollctl_fem.optimize.methods import optimize
from pollctl_fem.parallel import Comm, communicator, from_root, only_root
from pollctl_fem.runs import restart, summary
from pollctl_fem.runs.collective import SharedFolder, claimed
from pollctl_fem.runs.folder import RUN_NAMES
from pollctl_fem.runs.result import Result, Solution
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.runs.tracker import Tracker
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.scenario import Scenario

FINISHED = ("converged", "evaluated")


def solve(
    scenario: Scenario,
    *,
    comm: Comm | None = None,
    model: Model | type[Model] | None = None,
    kernel: PythonKernel | None = None,
    start: restart.Start | None = None,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    sensitivities: bool = False,
    progress: bool = True,
) -> Result:
    """Find the best policy. Every rank of `comm`, by default the world, must call this.

    Args:
        model: a subclass of `Model`, or an instance of one, with your own equations.
        kernel: φ(source, receiver) or a `Separable`, in place of `pollution.kernel`.
        start: a result, a run or a run folder, whose policy replaces the starting one.
        output: a run folder to claim before solving, to checkpoint in, and to save to.
        resume: continue from the checkpoint or the results in `output`, if there are any.
        sensitivities: add the derivatives by the scenario's numbers to the summary.
        progress: print progress from rank 0.

    Ctrl-C and SIGTERM end the search, and the result then has the status `interrupted`.
    """
    began, comm = time.perf_counter(), communicator(comm)
    if resume and output is None:
        raise InputError("resume=True needs output=, the folder to resume from.")
    printer = Printer(progress and comm.rank == 0)
    with ExitStack() as stack:
        problem = stack.enter_context(Problem(scenario, comm, model, kernel))
        policy = problem.starting_policy() if start is None else restart.transferred(start, problem)
        folder = None if output is None else stack.enter_context(claimed(comm, output, RUN_NAMES))
        job = Job(problem, printer, folder, began)
        if resume:
            job.resume(policy)
        stack.enter_context(interruption.deferred())
        result = job.run(policy, sensitivities)
        job.save(result)
        return result


class Job:
    """One optimisation of a problem, with its records."""

    def __init__(
        self, problem: Problem, printer: Printer, folder: SharedFolder | None, began: float
    ) -> None:
        self._problem, self._printer, self._folder, self._began = problem, printer, folder, began
        self._facts = summary.describe(problem)
        for line in summary.headlines(self._facts):
            printer.line(line)
        self._inputs: Any = only_root(problem.comm, lambda: inputs.collect(problem.scenario))
        self._progress: dict[str, Any] = {
            "identity": self._identity(),
            "history": [],
            "starts": [],
            "sweeps": 0,
        }

    def resume(self, policy: Floats) -> None:
        """Take up the folder's progress, and overwrite `policy` with its policy."""
        assert self._folder is not None
        found = restart.resumed(self._folder.path, self._problem, self._progress["identity"])
        if found is None or found[1]["identity"]["optimizer.method"] == "none":
            self._printer.line(f"note: {self._folder.path} has nothing to resume; starting afresh")
        else:
            policy[:] = found[0]
            self._progress = found[1] | {"identity": self._progress["identity"]}
            self._printer.line(f"resuming at iteration {len(found[1]['history']) - 1}")

    def run(self, start: Floats, sensitivities: bool = False, cut_short: bool = False) -> Result:
        """`cut_short` says that the search which led to this problem was interrupted."""
        problem, settings = self._problem, self._problem.scenario.optimizer
        tracker = Tracker(problem, self._progress, self._printer, self._folder)
        ready = time.perf_counter()
        outcome = optimize(
            ReducedObjective(problem), start, settings, tracker, tracker.progress["starts"]
        )
        problem.release()
        tracker.count_sweeps()
        seconds = {
            "setup": ready - self._began,
            "optimize": time.perf_counter() - ready,
            "output": 0.0,
        }
        policy = outcome.best.policy
        if outcome.status not in FINISHED:
            tracker.checkpoint(policy)

        facts = summary.conclude(outcome, tracker.progress, settings.starts) | self._facts
        if cut_short:
            facts["status"] = "interrupted"
        facts["seconds"] = problem.comm.bcast(seconds)
        problem.evaluate(policy)
        if sensitivities:
            facts |= summary.with_elasticities(
                differentiate(problem, policy), problem, outcome.best.objective
            )
        self._printer.summary(facts)
        solution = Solution(
            problem.space,
            problem.times,
            problem.admissible.inside,
            problem.states,
            problem.costates(policy),
            policy,
        )
        return Result(problem.scenario, facts, solution, tracker.progress, *self._files())

    def save(self, result: Result) -> None:
        if self._folder is None:
            return
        result._save(self._folder)
        if result.status in FINISHED:
            self._folder.do(lambda folder: folder.remove(restart.CHECKPOINT))
        self._printer.line(f"saved to {self._folder.path}")

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this problem."""
        problem = self._problem
        identity = from_root(problem.comm, lambda: self._inputs.identity())
        if self._facts["model"]:
            identity["the model from Python"] = problem.nodal.fingerprint
        if problem.kernel.from_python:
            weights, probe = problem.space.weights, 2 + np.cos(problem.space.ids)
            problem.kernel.apply(weights * probe, received := np.empty_like(weights))
            identity["the kernel from Python"] = problem.space.integral(received * probe**2)
        return identity

    def _files(self) -> tuple[str, dict[str, str | bytes]]:
        if self._inputs is None:
            return "", {}
        text = self._inputs.to_toml()
        if self._facts["model"] or self._problem.kernel.from_python:
            text = (
                "# This run had its own model or kernel: repeat it with its Python script.\n\n"
                + text
            )
        return text, dict(self._inputs.copies)

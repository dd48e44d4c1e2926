"""From a scenario to a result."""

import functools
import time
import warnings
from contextlib import ExitStack
from os import PathLike
from typing import Any

from pollctl_fem import interruption, waiting
from pollctl_fem.analysis import maxima
from pollctl_fem.analysis.balance import balances
from pollctl_fem.analysis.sensitivities import sensitivities as differentiate
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.infinite import doubling as forever
from pollctl_fem.limits import standing as limits
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.optimize.objective import FINISHED
from pollctl_fem.parallel import Comm, communicator, from_root, only_root
from pollctl_fem.problem.setup import Problem
from pollctl_fem.problem.starting import starting_policy
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.runs.collective import SharedFolder, claimed
from pollctl_fem.runs.folder import CHECKPOINT, run_names
from pollctl_fem.runs.result import Result
from pollctl_fem.runs.saving import Records
from pollctl_fem.runs.solution import Solution
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.scenario import Scenario, computed_steps
from pollctl_fem.scenario.schema import Needs
from pollctl_fem.search.coarse import scout_for
from pollctl_fem.search.multistart import Findings, optimize, play
from pollctl_fem.solving import checkpoints, starts, summary
from pollctl_fem.solving.tracker import Tracker
from pollctl_fem.sweeps import failures as diagnosis
from pollctl_fem.transport.kernels import PythonKernels
from pollctl_fem.zones.accounts import Accounts, accounts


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
        problem = stack.enter_context(Problem(scenario, comm, model, kernel))
        if start is None:
            policy = starting_policy(problem)
        else:
            policy, notes = starts.policy_from(start, problem)
            problem.notes += notes
        folder = (
            None
            if output is None
            else stack.enter_context(claimed(comm, output, run_names(scenario)))
        )
        job = Job(problem, printer, folder, began)
        if resume and (resumed := job.resume()) is not None:
            policy = resumed
        else:
            job.record_start(start)
        stack.enter_context(interruption.deferred())
        result = job.run(policy, sensitivities)
        job.save(result)
        for text in problem.warnings if comm.rank == 0 and not progress else ():
            warnings.warn(f"the results probably mean nothing: {text}", stacklevel=2)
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
        self._large = from_root(problem.comm, lambda: self._inputs.large_files())
        self._progress = checkpoints.new_progress(problem, self._inputs)
        self._attached: dict[str, str | bytes] = {}
        for name in self._large if folder else ():
            self._note(f"{name} is too large to copy, so keep it: repeating the run needs it")

    def resume(self) -> Floats | None:
        """Take up the folder's progress and return its policy, if it has any."""
        assert self._folder is not None
        found = checkpoints.resumed(self._folder.path, self._problem, self._progress)
        if found is None:
            self._printer.line(f"note: {self._folder.path} has nothing to resume; starting afresh")
            return None
        policy, self._progress, notes = found
        self._note(*notes)
        if self._problem.scenario.optimizer.method == "none":
            self._progress["start"] = "the run that was in this folder before"
        self._printer.line(f"resuming at iteration {len(self._progress['history']) - 1}")
        return policy

    def record_start(self, start: starts.Start | None) -> None:
        """Remember a start from outside the scenario, or miss the one that the scenario needs."""
        scenario = self._problem.scenario
        if start is not None:
            self._progress["start"] = starts.describe(start)
            return
        self.explore()
        if scenario.needs.start and scenario.optimizer.method == "none":
            raise InputError(
                f"this scenario evaluated the policy of {scenario.needs.start}. Give that again "
                "with --start or start=, or remove needs.start to evaluate the file's own."
            )
        elif scenario.needs.start:
            self._note(f"the first run started from {scenario.needs.start}; this one does not")

    def explore(self) -> None:
        """Seek other basins, as a run from the scenario's own start does."""
        self._progress["explore"] = True

    def attach(self, name: str, text: str) -> None:
        """One more file, which is saved wherever the result is."""
        self._attached[name] = text

    def run(self, start: Floats, sensitivities: bool = False, cut_short: bool = False) -> Result:
        """`cut_short` says that the search which led to this problem was interrupted."""
        problem, settings = self._problem, self._problem.scenario.optimizer
        tracker = Tracker(problem, self._progress, self._printer, self._folder)
        ready, tail = time.perf_counter(), None
        if problem.scenario.time.infinite:
            is_own_start = "start" not in self._progress
            once = functools.partial(self._optimize, tracker)
            findings, tail = forever.optimize(problem, start, once, is_own_start, sensitivities)
        else:
            findings = self._optimize(tracker, start)
        outcome = findings.outcome
        self._progress["explore"] &= outcome.status == "interrupted"
        problem.release()
        tracker.count_sweeps()
        seconds = {
            "setup": ready - self._began,
            "optimize": time.perf_counter() - ready,
            "output": 0.0,
        }
        policy = outcome.best.policy
        checkpoints.record_limits(problem, self._progress)
        if outcome.status not in FINISHED:
            tracker.checkpoint(policy)

        diagnosis.evaluate(problem, policy)
        balance, losses = balances(problem, policy)
        totals = problem.totals(policy)
        standing = limits.standing(problem, policy, outcome.status)
        zoned = accounts(problem, policy, outcome.best.value)
        solution = self._solution(policy, totals | standing.paths, standing.maps, zoned)
        facts = summary.conclude(outcome, self._progress, settings.starts) | self._facts
        self._note(*outcome.start_notes, *outcome.notes)
        self._note(*summary.remarks(facts), *diagnosis.remarks(problem, policy))
        facts["balance"] = balance
        self._note(*losses, *standing.notes)
        if standing.summary:
            facts["limits"] = standing.summary
        if zoned:
            facts["zones"] = summary.of_zones(zoned, findings.temptations)
        if tail:
            facts["tail"] = forever.describe(problem, tail, totals)
            self._note(*tail.notes)
        if cut_short:
            facts["status"] = "interrupted"
        facts["seconds"] = problem.comm.bcast(seconds)
        if sensitivities:
            derivatives = differentiate(problem, policy)
            found, notes = summary.with_elasticities(derivatives, problem, outcome.best.objective)
            facts |= found
            self._note(*notes)
        needs = self._needs()
        facts |= summary.for_readers(problem, needs)
        self._printer.summary(facts)
        return Result(problem.scenario, facts, solution, self._records(needs))

    def save(self, result: Result) -> None:
        """Save it if there is a folder. Any warning has the last word."""
        if self._folder is not None:
            result._save(self._folder)
            if result.status in FINISHED:
                self._folder.do(lambda folder: folder.remove(CHECKPOINT))
            self._printer.line(f"saved to {self._folder.path}")
        self._printer.warn(self._problem.warnings)

    def _note(self, *notes: str) -> None:
        self._facts["notes"] += notes
        for note in notes:
            self._printer.line(f"note: {note}")

    def _optimize(self, tracker: Tracker, start: Floats) -> Findings:
        """Over the problem's present horizon."""
        problem, progress = self._problem, self._progress
        settings, objective = problem.scenario.optimizer, ReducedObjective(problem)
        if problem.steps > computed_steps(problem.scenario):
            progress["starts"].clear()  # they were of a shorter horizon
            self._note(*(n for n in summary.lean_note(problem) if n not in self._facts["notes"]))
        if objective.is_game:
            is_interrupted = functools.partial(interruption.requested, problem.comm)
            return play(objective, start, settings, tracker, is_interrupted)
        scout = scout_for(objective) if progress["explore"] else None
        findings = optimize(objective, start, settings, tracker, progress["starts"], scout)
        if problem.steps > computed_steps(problem.scenario):  # what lies beyond hardly counts
            progress["explore"] &= findings.outcome.status == "interrupted"
        if scout or len(findings.maxima) > 1:
            times = problem.times[objective.paths.sketched]
            are_cut_off = problem.scenario.time.infinite
            progress["rivals"] = maxima.rivals(findings, problem.layout, times, are_cut_off)
        return findings

    def _solution(
        self,
        policy: Floats,
        totals: dict[str, Floats],
        prices: dict[str, Floats],
        zoned: Accounts | None,
    ) -> Solution:
        """Over the saved steps. The last sweep forward must be the policy's."""
        problem, saved = self._problem, self._problem.scenario.time.steps
        return Solution(
            layout=problem.layout,
            space=problem.space,
            times=problem.times[: saved + 1],
            region=problem.admissible.region,
            own_regions=problem.admissible.own_regions(),
            states=problem.states[: saved + 1],
            costates=problem.costates(policy)[: saved + 1],
            policy=policy[:saved],
            totals={name: column[: saved + 1] for name, column in totals.items()},
            prices={name: rows[: saved + 1] for name, rows in prices.items()},
            zone=problem.ground.zones.labels if problem.ground.zones else None,
            accounts=zoned,
        )

    def _records(self, needs: Needs) -> Records:
        if self._inputs is None:  # on all ranks but 0
            return Records(self._progress, "", self._attached)
        files = {**self._inputs.copies, **self._attached}
        return Records(self._progress, self._inputs.to_toml(needs), files)

    def _needs(self) -> Needs:
        model = self._problem.choice.name
        kernels = [FromPython.of(kernel).name for kernel in self._problem.python_kernels.values()]
        return Needs(
            model=FromPython(model) if model else None,
            kernel=FromPython(", ".join(kernels)) if kernels else None,
            start=self._progress.get("start"),
            files=self._large or None,
        )

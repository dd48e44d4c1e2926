"""Follow an optimisation: its history, its progress line, its checkpoints and signals to stop."""

import time

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import PollctlError
from pollctl_fem.optimize.objective import Iterate
from pollctl_fem.optimize.status import Status
from pollctl_fem.runs.collective import SharedFolder
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.solving import checkpoints
from pollctl_fem.solving.progress import Progress
from pollctl_fem.solving.solver import Solver


class Tracker:
    """A `Watcher`, and a `Keeper`."""

    def __init__(
        self, solver: Solver, progress: Progress, printer: Printer, folder: SharedFolder | None
    ) -> None:
        self._solver, self._progress = solver, progress
        self._printer, self._folder = printer, folder
        self._setup, self._tally = solver.problem.setup, solver.problem.discretisation.tally
        self._sweeps_before = progress.sweeps - self._tally.sweeps
        self._repeats = bool(progress.history)  # a resumed run begins at a recorded iterate
        self._saved_at = time.monotonic()

    def __call__(self, now: Iterate, best: Iterate) -> Status | None:
        history, comm = self._progress.history, self._setup.comm
        self.count_sweeps()
        if not self._repeats:
            row = {"iteration": len(history), "objective": now.objective, "gap": now.gap}
            row |= {"sweeps": self._progress.sweeps, "start": len(self._progress.starts)}
            history.append(row | now.value.terms)
        self._repeats = False
        self._printer.progress(
            f"iteration {len(history) - 1:4d}  objective {now.objective:<17.10g} gap {now.gap:.2e}"
        )
        if self._folder and comm.bcast(self.is_due()):
            self.checkpoint(best.policy)
        return Status.INTERRUPTED if interruption.requested(comm) else None

    def is_due(self) -> bool:
        wait = self._setup.scenario.output.checkpoint_seconds
        return bool(self._folder) and time.monotonic() - self._saved_at >= wait

    def count_sweeps(self) -> None:
        self._progress.sweeps = self._sweeps_before + self._tally.sweeps

    def checkpoint(self, policy: Floats) -> None:
        """A checkpoint that fails is no reason to lose the optimisation."""
        if self._folder:
            try:
                checkpoints.write(self._folder, self._solver, policy, self._progress)
            except PollctlError as error:
                self._printer.line(f"warning: no checkpoint was saved: {error}")
            self._saved_at = time.monotonic()

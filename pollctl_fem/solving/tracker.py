"""Follow an optimisation: its history, its progress line, its checkpoints and signals to stop."""

import time
from typing import Any

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import PollctlError
from pollctl_fem.optimize.objective import Iterate
from pollctl_fem.problem.setup import Problem
from pollctl_fem.runs.collective import SharedFolder
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.solving import checkpoints


class Tracker:
    """A `Watcher`. `progress` is all that a checkpoint keeps beside the policy."""

    def __init__(
        self,
        problem: Problem,
        progress: dict[str, Any],
        printer: Printer,
        folder: SharedFolder | None,
    ) -> None:
        self._problem, self._printer, self._folder = problem, printer, folder
        self.progress = progress
        self._sweeps_before = progress["sweeps"] - problem.sweeps
        self._repeats = bool(progress["history"])  # a resumed run begins at a recorded iterate
        self._saved_at = time.monotonic()

    def __call__(self, now: Iterate, best: Iterate) -> str | None:
        history, comm = self.progress["history"], self._problem.comm
        self.count_sweeps()
        if not self._repeats:
            row = {"iteration": len(history), "objective": now.objective, "gap": now.gap}
            row |= {"sweeps": self.progress["sweeps"], "start": len(self.progress["starts"])}
            history.append(row | now.value.terms)
        self._repeats = False
        self._printer.progress(
            f"iteration {len(history) - 1:4d}  objective {now.objective:<17.10g} gap {now.gap:.2e}"
        )
        wait = self._problem.scenario.output.checkpoint_seconds
        if self._folder and comm.bcast(time.monotonic() - self._saved_at >= wait):
            self.checkpoint(best.policy)
        return "interrupted" if interruption.requested(comm) else None

    def count_sweeps(self) -> None:
        self.progress["sweeps"] = self._sweeps_before + self._problem.sweeps

    def checkpoint(self, policy: Floats) -> None:
        """A checkpoint that fails is no reason to lose the optimisation."""
        if self._folder:
            try:
                checkpoints.write(self._folder, self._problem, policy, self.progress)
            except PollctlError as error:
                self._printer.line(f"warning: no checkpoint was saved: {error}")
            self._saved_at = time.monotonic()

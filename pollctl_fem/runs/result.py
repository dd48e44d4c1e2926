"""The answer of a solve, still spread over the ranks."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import from_root, only_root
from pollctl_fem.runs import tables, xdmf
from pollctl_fem.runs.collective import SharedFolder, claimed
from pollctl_fem.runs.folder import RUN_NAMES, Folder
from pollctl_fem.runs.run import Run
from pollctl_fem.runs.store import CONTROL_NAMES, STATE_NAMES
from pollctl_fem.scenario.scenario import Scenario


@dataclass(frozen=True)
class Solution:
    """This rank's share of the fields."""

    space: Space
    times: Floats
    inside: Floats
    states: Floats
    costates: Floats
    policy: Floats

    def frame(self, step: int) -> dict[str, Floats]:
        controls = self.policy[min(step, len(self.policy) - 1)]
        rows = (*self.states[step], *self.costates[step], *controls)
        return dict(zip((*STATE_NAMES, *CONTROL_NAMES), rows, strict=True))

    def totals(self) -> list[dict[str, float]]:
        """The space integrals at each time, neither weighted nor discounted."""
        sums = np.empty((len(self.times), 5))
        for step, row in enumerate(sums):
            f = self.frame(step)
            k, p = f["k"] * self.space.weights, f["p"] * self.space.weights
            row[:] = k.sum(), p.sum(), f["c"] @ k, f["tau"] @ k, f["xi"] @ p
        names = ("t", "capital", "pollution", "consumption", "tax", "abatement")
        table = np.column_stack([self.times.round(12), self.space.sum(sums)])
        return [dict(zip(names, row, strict=True)) for row in table.tolist()]


@dataclass(eq=False, repr=False)
class Result:
    """What `solve` returns. Its attributes are equal on all ranks; its methods are collective."""

    scenario: Scenario
    summary: dict[str, Any]
    _solution: Solution
    _progress: dict[str, Any]
    _scenario_file: str  # this and the other files to save are on rank 0
    _files: dict[str, str | bytes]

    def __repr__(self) -> str:
        return f"<Result: {self.status}, objective {self.objective:.9g}, gap {self.gap:.2g}>"

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def objective(self) -> float:
        return self.summary["objective"]

    @property
    def gap(self) -> float:
        return self.summary["gap"]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a run folder. An earlier run there is replaced at one stroke, or not at all."""
        names = (*RUN_NAMES, *(name for name in self._files if "/" not in name))
        with claimed(self._solution.space.comm, folder, names) as shared:
            self._save(shared)
            shared.do(lambda f: f.remove("checkpoint.h5"))

    def to_pyvista(self, time: float = 0.0) -> Any:
        """The whole mesh on every rank, with all fields at the step nearest to `time`."""
        step = int(np.abs(self._solution.times - time).argmin())
        run = self._gather([step, step])
        return from_root(self._solution.space.comm, lambda: run).to_pyvista(time)  # type: ignore[union-attr]

    def plot(self, path: str | PathLike[str]) -> None:
        """Save a picture of the states and controls, as PNG, PDF or SVG. Needs no display."""
        last = len(self._solution.policy)
        count = last if self._solution.space.points.shape[1] == 1 else min(last, 10)
        steps = {*np.linspace(0, last, count + 1).round().astype(int).tolist(), last - 1}
        run: Any = self._gather(sorted(steps))
        only_root(self._solution.space.comm, lambda: run.plot(Path(path)))

    def _gather(self, steps: Sequence[int]) -> Run | None:
        """The run at some time steps, on rank 0."""
        solution, space = self._solution, self._solution.space
        frames = [{name: space.gather(v) for name, v in solution.frame(n).items()} for n in steps]
        weights, inside = space.gather(space.weights), space.gather(solution.inside)
        totals = solution.totals()
        if space.comm.rank:
            return None
        fields = {name: np.array([frame[name] for frame in frames]) for name in frames[0]}
        return Run(
            points=space.mesh.points,
            cells=space.mesh.cells,
            weights=weights,
            region=inside > 0,
            times=solution.times[list(steps)],
            summary=self.summary,
            history=_columns(self._progress["history"]),
            totals=_columns(totals),
            _scenario=self.scenario.to_toml(),
            **fields | {name: fields[name][:-1] for name in CONTROL_NAMES},
        )

    def _save(self, shared: SharedFolder) -> None:
        began = time.perf_counter()
        solution, space = self._solution, self._solution.space
        last = len(solution.policy)
        steps = [*range(0, last, self.scenario.output.every), last]
        static = {"weights": space.weights, "region": solution.inside}
        frames, times = map(solution.frame, steps), solution.times[steps]
        shared.stage_fields("results.h5", space, times, static, frames, self._progress)
        totals = solution.totals()
        self.summary["seconds"]["output"] = space.comm.bcast(time.perf_counter() - began)

        def finish(folder: Folder) -> None:
            folder.stage(self._files)
            folder.stage_scenario(self._scenario_file)
            folder.write(
                {
                    "results.xdmf": xdmf.index(space.mesh, times),
                    "history.csv": tables.to_csv(self._progress["history"]),
                    "totals.csv": tables.to_csv(totals),
                    "summary.json": tables.to_json(self.summary),
                }
            )
            folder.remove("report.html")  # it describes the run that was here before

        shared.do(finish)


def _columns(rows: list[dict[str, float]]) -> dict[str, Floats]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}

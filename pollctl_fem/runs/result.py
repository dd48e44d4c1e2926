"""The answer of a solve, still spread over the ranks."""

import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import InputError, suggest
from pollctl_fem.fem.accounts import Accounts
from pollctl_fem.fem.interop import Exporter
from pollctl_fem.fem.space import Space
from pollctl_fem.figures.record import standing
from pollctl_fem.parallel import only_root
from pollctl_fem.runs import tables, xdmf, zones
from pollctl_fem.runs.collective import SharedFolder, claimed
from pollctl_fem.runs.folder import CHECKPOINT, REGION, ZONE_FILES, Folder, run_names
from pollctl_fem.runs.ownership import signed_figures
from pollctl_fem.runs.run import Run
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.layout import Layout
from pollctl_fem.scenario.scenario import Scenario

_MOST_TO_DRAW = 20_000_000  # values
INCOMPARABLE = ("interrupted", "infeasible")  # the statuses whose objective means little


@dataclass(frozen=True)
class Solution:
    """This rank's share of the fields, and the whole of their totals."""

    layout: Layout
    space: Space
    times: Floats
    region: Floats
    states: Floats
    costates: Floats
    policy: Floats
    totals: dict[str, Floats]
    prices: dict[str, Floats]  # of the limits at each point
    zone: Integers | None
    accounts: Accounts | None

    def own_fields(self) -> dict[str, Floats]:
        """Each field as an array (times, own nodes). A control has one row fewer."""
        rows = [
            *self.states.swapaxes(0, 1),
            *self.costates.swapaxes(0, 1),
            *self.policy.swapaxes(0, 1),
            *self.prices.values(),
        ]
        return dict(zip(self.layout.fields, rows, strict=True))

    def frame(self, step: int) -> dict[str, Floats]:
        """At the horizon, the last controls still hold."""
        return {name: rows[min(step, len(rows) - 1)] for name, rows in self.own_fields().items()}


class _WholeFields(Mapping[str, Floats]):
    """Gathers a field on every rank when it is first asked for."""

    def __init__(self, solution: Solution) -> None:
        self._space, self._own = solution.space, solution.own_fields()
        self._whole: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._whole:
            self._whole[name] = np.array([self._space.share(row) for row in self._own[name]])
        return self._whole[name]

    def __contains__(self, name: object) -> bool:
        return name in self._own

    def __iter__(self) -> Iterator[str]:
        return iter(self._own)

    def __len__(self) -> int:
        return len(self._own)

    def __repr__(self) -> str:
        return f"<fields: {', '.join(self)}>"


@dataclass(eq=False, repr=False)
class Result:
    """What `solve` returns. Every rank must call its methods, and all get the same answers.

    Attributes:
        scenario: the scenario that was solved.
        summary: what summary.json holds, with `status`, `objective` and `gap` as attributes too.
        times: those of the states.
        zones, social_costs: as for a `Run`.
        fields, points, weights: as for a `Run`, at every time step. They are gathered when first
            read, so under MPI every rank must read them, and not rank 0 alone.
    """

    scenario: Scenario
    summary: dict[str, Any]
    _solution: Solution
    _progress: dict[str, Any]
    _scenario_file: str  # this and the other files to save are on rank 0
    _files: dict[str, str | bytes]

    def __repr__(self) -> str:
        status = standing(self.summary)
        return f"<Result: {status}, objective {self.objective:.9g}, gap {self.gap:.2g}>"

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def objective(self) -> float:
        return self.summary["objective"]

    @property
    def gap(self) -> float:
        return self.summary["gap"]

    @property
    def times(self) -> Floats:
        return self._solution.times.copy()

    @property
    def zones(self) -> dict[str, Floats]:
        return self._solution.accounts.columns if self._solution.accounts else {}

    @property
    def social_costs(self) -> dict[str, Floats]:
        return self._solution.accounts.social_costs if self._solution.accounts else {}

    @functools.cached_property
    def fields(self) -> Mapping[str, Floats]:
        return _WholeFields(self._solution)

    @functools.cached_property
    def points(self) -> Floats:
        space = self._solution.space
        return np.column_stack([space.share(coordinate) for coordinate in space.points.T])

    @functools.cached_property
    def weights(self) -> Floats:
        return self._solution.space.share(self._solution.space.weights)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a run folder.

        Args:
            folder: where. An earlier run there is replaced at one stroke, or not at all.
        """
        names = (*run_names(self.scenario), *(name for name in self._files if "/" not in name))
        with claimed(self._solution.space.comm, folder, names) as shared:
            self._save(shared)
            shared.do(lambda f: f.remove(CHECKPOINT))

    def to_pyvista(self, time: float = 0.0) -> Any:
        """Hand one moment to PyVista.

        Args:
            time: the nearest time step is taken.

        Returns:
            The whole mesh on every rank, as an UnstructuredGrid with all the fields.
        """
        step = self._step_at(time)
        return self._solution.space.comm.bcast(self._gather([step, step])).to_pyvista(time)

    def to_xarray(self) -> Any:
        """Hand all the time steps to xarray.

        Returns:
            A Dataset on every rank, as `Run.to_xarray` gives it.
        """
        steps = range(len(self._solution.times))
        return self._solution.space.comm.bcast(self._gather(steps)).to_xarray()

    def to_dolfinx(self, name: str, time: float = 0.0) -> Any:
        """Hand one field to DOLFINx.

        Args:
            name: a state, a control or a costate, as in `fields`.
            time: the nearest time step is taken.

        Returns:
            A first-order Lagrange Function. It lives on your own mesh if `domain.mesh` was a
            DOLFINx mesh, and else on one that all of this result's functions share.
        """
        solution = self._solution
        frame = solution.frame(self._step_at(time))
        if name not in frame:
            raise InputError(f"there is no field {name!r}. {suggest(name, frame)}")
        return self._exporter.function(name, solution.space.share(frame[name]))

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        fields: Sequence[str] | None = None,
        times: Sequence[float] | None = None,
        title: str | None = None,
        limits: Mapping[str, Sequence[float]] | None = None,
    ) -> Any:
        """Draw the result, as `Run.plot` does. Needs no display.

        Args:
            path, fields, times, title, limits: as for `Run.plot`.

        Returns:
            The Matplotlib figure on rank 0, and None on the others.
        """
        run: Any = self._gather(self._steps_to_draw(times))
        options = {"fields": fields, "times": times, "title": title, "limits": limits}
        return only_root(self._solution.space.comm, lambda: run.plot(path, **options))

    def _repr_html_(self) -> str:
        """A notebook calls this on one rank, so it must not wait for any others."""
        from pollctl_fem.figures import notebook

        is_alone = self._solution.space.comm.size == 1
        return notebook.html(
            self.summary, self._gather(self._steps_to_draw()) if is_alone else None
        )

    def _steps_to_draw(self, times: Sequence[float] | None = None) -> list[int]:
        """All of them, unless that would crowd rank 0."""
        solution = self._solution
        last, per_step = len(solution.policy), solution.space.nodes * len(solution.layout.fields)
        count = min(last, max(_MOST_TO_DRAW // per_step, 10))
        steps = {*np.linspace(0, last, count + 1).round().astype(int).tolist(), last - 1}
        return sorted(
            steps | {self._step_at(time) for time in np.ravel([] if times is None else times)}
        )

    @functools.cached_property
    def _exporter(self) -> Exporter:
        space = self._solution.space
        return Exporter(self.scenario, space.mesh if space.comm.rank == 0 else None, space.comm)

    def _step_at(self, time: float) -> int:
        return int(np.abs(self._solution.times - time).argmin())

    def _gather(self, steps: Sequence[int]) -> Run | None:
        """The run at some time steps, on rank 0."""
        solution, space = self._solution, self._solution.space
        fields = {}
        for name, rows in solution.own_fields().items():
            wanted = steps[:-1] if name in solution.layout.controls else steps
            fields[name] = np.array([space.gather(rows[min(n, len(rows) - 1)]) for n in wanted])
        weights, region = space.gather(space.weights), space.gather(solution.region)
        zone = None if solution.zone is None else space.gather(solution.zone).astype(int)
        if space.comm.rank:
            return None
        return Run(
            points=space.mesh.points,
            cells=space.mesh.cells,
            weights=weights,
            region=region > 0,
            times=solution.times[list(steps)],
            fields=fields,
            summary=self.summary,
            history=tables.as_columns(self._progress["history"]),
            totals=solution.totals,
            zone=zone,
            zones=self.zones,
            social_costs=self.social_costs,
            _scenario=self._scenario_file,
        )

    def _save(self, shared: SharedFolder) -> None:
        began = time.perf_counter()
        solution, space = self._solution, self._solution.space
        last = len(solution.policy)
        steps = [*range(0, last, self.scenario.output.every), last]
        static = {"region": solution.region}
        if solution.zone is not None:
            static["zone"] = solution.zone.astype(float)
        frames, times = map(solution.frame, steps), solution.times[steps]
        shared.stage_fields(
            "results.h5", space, times, static | {"weights": space.weights}, frames, self._progress
        )
        self.summary["seconds"]["output"] = space.comm.bcast(time.perf_counter() - began)

        def finish(folder: Folder) -> None:
            folder.stage(self._files)
            if accounts := solution.accounts:
                folder.stage(zones.files(accounts.names, self.zones, self.social_costs))
            folder.stage_scenario(self._scenario_file)
            folder.write(
                {
                    "results.xdmf": xdmf.index(
                        space.mesh, times, solution.layout.fields, list(static)
                    ),
                    "history.csv": tables.to_csv(self._progress["history"]),
                    "totals.csv": tables.to_csv(tables.as_rows(solution.totals)),
                    "summary.json": tables.to_json(self.summary),
                },
                self._outdated(folder.path),
            )

        shared.do(finish)

    def _outdated(self, folder: Path) -> list[str]:
        """The files that describe the run which was in the folder before."""
        names = [
            "report.html",
            *signed_figures(folder),
            *(() if self._solution.accounts else ZONE_FILES),
        ]
        is_read = (folder.resolve() / REGION) in inputs.paths(self.scenario)
        return names if is_read or REGION in self._files else [*names, REGION]


def size_of_terms(result: Result) -> float:
    """What differences between objectives are measured against."""
    return sum(map(abs, result.summary["terms"].values()))


def is_clearly_higher(one: Result, other: Result) -> bool:
    """By more than the tolerances of the other's search and limits explain."""
    margin = other.scenario.optimizer.tolerance * size_of_terms(other)
    for limit in other.summary.get("limits", {}).values():
        margin += (limit["price"] or 0) * limit["allowance"]
    return one.objective > other.objective + 10 * margin

"""Solve a scenario over a grid of values."""

import hashlib
import itertools
import json
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pollctl_fem import interruption
from pollctl_fem.analysis import maxima
from pollctl_fem.driver import solve
from pollctl_fem.errors import InputError, PollctlError
from pollctl_fem.fem import interop
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.model.choice import PythonModel, choose
from pollctl_fem.optimize.status import FINISHED
from pollctl_fem.parallel import Comm, communicator, from_root, only_root, together
from pollctl_fem.problem.setup import plain_model
from pollctl_fem.reuse import reusing
from pollctl_fem.runs import tables
from pollctl_fem.runs.collective import claimed
from pollctl_fem.runs.folder import UNITS
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.layout import Layout, price_name
from pollctl_fem.scenario.scenario import Scenario, declare
from pollctl_fem.search.basins import DISTINCT
from pollctl_fem.solving.checkpoints import fingerprints
from pollctl_fem.studies.objectives import size_of_terms
from pollctl_fem.studies.plotting import optional_chart

MOST_POINTS = 100_000
_WARNING = "WARNING: "
_NAMES = ("sweep.csv", "sweep.png", "sweep.pdf", "points")
_NEW_DEFAULTS = [
    ("optimizer.max_iterations", 3000),
    ("optimizer.explore", True),
    ("time.infinite", False),
]
Row = dict[str, Any]


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Iterable[Any]],
    *,
    output: str | PathLike[str],
    ranks_per_point: int = 1,
    keep_runs: bool = False,
    comm: Comm | None = None,
    model: PythonModel | None = None,
    progress: bool = True,
) -> list[Row]:
    """Solve every combination of some values. Collective.

    Args:
        scenario: what all the points share.
        vary: some values for each of some dotted keys.
        output: the folder of sweep.csv. Points that it already holds are not solved again.
        ranks_per_point: how many ranks solve each point together.
        keep_runs: save a run folder for each point, under `points/`.
        comm, model, progress: as for `solve`.

    Returns:
        The rows of sweep.csv.
    """
    comm = communicator(comm)
    if ranks_per_point < 1 or comm.size % ranks_per_point:
        raise InputError(
            f"ranks per point ({ranks_per_point}) must divide the {comm.size} rank(s)."
        )
    with together(comm):
        choice = choose(scenario, model)
        forms = plain_model(choice, declare(choice.scenario)).forms
    # A group of ranks cannot read a DOLFINx object that is spread over all of them.
    scenario = interop.gathered(choice.scenario, comm)
    points = _grid(scenario, vary, comm)
    equations = None if choice.model is None else forms.fingerprint()
    groups, group = comm.size // ranks_per_point, comm.rank // ranks_per_point
    printer = Printer(progress and comm.rank == 0)
    for remark in _on_starts(scenario, list(vary)):
        printer.line(f"note: {remark}")
        if not progress and comm.rank == 0:
            warnings.warn(remark, stacklevel=2)
    names = (*_NAMES, UNITS) if forms.layout.has_words else _NAMES
    with claimed(comm, output, names) as folder, interruption.deferred():
        folder.do(lambda f: (f.path / "points").mkdir(exist_ok=True))
        team: Any = comm.Split(group)
        worker = _Worker(
            scenario, team, choice.model or model, equations, folder.path / "points", keep_runs
        )
        done: dict[int, Row] = {}
        with reusing():
            for i in _share(len(points), groups, group):
                done[i] = worker.row(points[i])
                printer.progress(f"point {i + 1} of {len(points)}: {done[i]['status']}")
        team.Free()
        for share in comm.allgather(done):
            done |= share
        rows = [
            point | dict.fromkeys(_columns(forms.layout)) | done[i]
            for i, point in enumerate(points)
        ]
        files = {"sweep.csv": tables.to_csv(rows)}
        if forms.layout.has_words:
            files[UNITS] = tables.units_to_csv(forms.layout, {"sweep.csv": rows[0]})
        folder.do(lambda f: f.write(files))
        _tell(rows, list(vary), forms.layout, printer)
        folder.do(
            lambda f: f.write(optional_chart("sweep", printer, rows, list(vary), forms.layout))
        )
        printer.line(f"saved to {folder.path / 'sweep.csv'}")
    return rows


def _columns(layout: Layout) -> list[str]:
    totals = [f"total_{name}" for name in layout.compared]
    return [
        "status",
        "objective",
        *layout.terms,
        "gap",
        "sweeps",
        *totals,
        *layout.outputs,
        "message",
    ]


def _on_starts(scenario: Scenario, keys: list[str]) -> list[str]:
    """A remark for each of the keys that only gives a control its start."""
    declaration, remarks = declare(scenario), []
    for control in declaration.controls if scenario.optimizer.method != "none" else ():
        key, rule = control.start.key, f"rules.{control.name}"
        is_fixed = declaration.rule(control.name).fixed or {rule, f"{rule}.fixed"} & set(keys)
        if key in keys and not is_fixed:
            remarks.append(
                f"{key} is only where the search starts, so every point may give the same optimum. "
                f"To hold {control.name} at each value, set {rule}.fixed = true"
            )
    return remarks


def _grid(scenario: Scenario, vary: Mapping[str, Iterable[Any]], comm: Comm) -> list[Row]:
    axes = []
    for key, values in vary.items():
        plain = [value.tolist() if hasattr(value, "tolist") else value for value in values]
        axes.append([interop.as_arrays(value, key, comm) for value in plain])
    if not axes or not 0 < math.prod(map(len, axes)) <= MOST_POINTS:
        raise InputError(
            f"a sweep needs from 1 to {MOST_POINTS:,} points. Vary a key, as in time.step=0.1,0.05."
        )
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*axes)]
    errors = []
    for point in points:  # a bad value fails its own point, but a bad key fails them all
        try:
            scenario.replace(point)
        except InputError as error:
            errors.append(error)
        else:
            return points
    raise errors[0]


def _share(count: int, groups: int, group: int) -> list[int]:
    """A group's points, dealt there and back, so that no group gets all of one column."""
    seats = [*range(groups), *reversed(range(groups))]
    return [i for i in range(count) if seats[i % len(seats)] == group]


class _Worker:
    """Solves points on one group of ranks, and records each as soon as it is done."""

    def __init__(
        self,
        base: Scenario,
        comm: Comm,
        model: PythonModel | None,
        equations: str | None,
        records: Path,
        keep_runs: bool,
    ) -> None:
        self._base, self._comm, self._model = base, comm, model
        self._records, self._keep_runs = records, keep_runs
        self._equations = equations  # the fingerprint of a model from Python

    def row(self, point: Row) -> Row:
        # In a larger group, only our own errors are known to reach every rank.
        survivable = Exception if self._comm.size == 1 else PollctlError
        try:
            scenario = self._base.replace(point)
            record, former = from_root(self._comm, lambda: self._records_of(scenario))
            if row := from_root(self._comm, lambda: self._recall(record)):
                return row
            return self._solve(
                scenario, record, from_root(self._comm, lambda: self._recall(former))
            )
        except survivable as error:
            return {"status": "failed", "message": str(error) or type(error).__name__}

    def _records_of(self, scenario: Scenario) -> tuple[Path, Path]:
        """Where the point is recorded, and where release 0.1.0 would have recorded it."""
        values = inputs.collect(scenario).identity()
        if inputs.objects(scenario):
            values |= fingerprints(scenario, build_mesh(scenario.domain))
        former = {key: value for key, value in values.items() if (key, value) not in _NEW_DEFAULTS}
        former.setdefault("optimizer.max_iterations", 500)

        def path(identity: Row) -> Path:
            text = json.dumps([identity, self._equations], sort_keys=True)
            return self._records / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.json"

        return path(values), path(former)

    def _recall(self, record: Path) -> Row | None:
        try:
            row = json.loads(record.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        kept = "run" in row and (record.with_suffix("") / "summary.json").exists()
        return row if kept or not self._keep_runs else None

    def _solve(self, scenario: Scenario, record: Path, former: Row | None) -> Row:
        """Each point starts afresh, since a neighbour's policy would carry its basin along.

        Release 0.1.0 sought no other basins, so its row stands only if this run does no better.
        """
        if interruption.requested(self._comm):
            return {"status": "interrupted"}
        result = solve(scenario, comm=self._comm, model=self._model, progress=False)
        if result.status == "interrupted":
            return {"status": result.status}
        row = {key: result.summary[key] for key in ("status", "objective", "gap", "sweeps")}
        row |= result.summary["terms"]
        solution = result._solution
        for name in solution.layout.compared:
            row[f"total_{name}"] = scenario.time.step * float(solution.totals[name][:-1].sum())
        row |= {name: facts["mean"] for name, facts in result.summary.get("outputs", {}).items()}
        for name, limit in result.summary.get("limits", {}).items():
            row |= {f"limit_{name}": limit["value"], price_name(name): limit["price"]}
        if lesser := result.summary.get("other_maxima"):
            row["message"] = maxima.note(result.objective, [maxima.Rival(**one) for one in lesser])
        if doubts := result.summary["warnings"]:
            row["message"] = f"{_WARNING}{'; '.join(doubts)}"
        margin = DISTINCT * size_of_terms(result)
        if (
            former
            and former["status"] in FINISHED
            and row["objective"] < former["objective"] + margin
        ):
            row = former
        elif self._keep_runs:
            result.save(record.with_suffix(""))
            row["run"] = f"points/{record.stem}"
        only_root(self._comm, lambda: _write(record, row))
        return row


def _write(record: Path, row: Row) -> None:
    draft = record.with_suffix(f".{os.getpid()}.tmp")
    try:
        draft.write_text(tables.to_json(row), encoding="utf-8")
        draft.replace(record)
    except OSError as error:
        raise PollctlError(f"cannot write {record}: {error.strerror}. Free some space.") from None


def _tell(rows: list[Row], keys: list[str], layout: Layout, printer: Printer) -> None:
    if len(rows) <= 40:
        columns = [*keys, "status", "objective", *layout.outputs]
        printer.table([{layout.column_title(name): row[name] for name in columns} for row in rows])
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed[:5]:
        printer.line(
            f"failed at {', '.join(f'{key} = {row[key]}' for key in keys)}: {row['message']}"
        )
    warned = [row["message"] for row in rows if str(row["message"]).startswith(_WARNING)]
    printer.warn(
        [f"at {len(warned)} point(s), {text.removeprefix(_WARNING)}" for text in warned[:1]]
    )
    if several := sum(bool(row["message"]) for row in rows) - len(failed) - len(warned):
        printer.line(f"note: {several} point(s) have several local maxima; see their `message`")
    statuses = [row["status"] for row in rows]
    printer.line(
        ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
    )

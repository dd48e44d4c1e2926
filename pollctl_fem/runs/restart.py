"""Checkpoints, and starting from the policy of another run."""

import json
import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem.problem import Problem
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.parallel import from_root, only_root
from pollctl_fem.runs import store
from pollctl_fem.runs.collective import SharedFolder
from pollctl_fem.runs.folder import current
from pollctl_fem.runs.result import Result
from pollctl_fem.runs.run import Run
from pollctl_fem.runs.store import CONTROL_NAMES
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.scenario import Scenario

CHECKPOINT = "checkpoint.h5"
Start = Result | Run | str | PathLike[str]
_FREE_TO_CHANGE = ("optimizer.", "output.", "solver.")


def write_checkpoint(shared: SharedFolder, problem: Problem, policy: Floats, progress: Any) -> None:
    frames = (dict(zip(CONTROL_NAMES, step, strict=True)) for step in policy)
    shared.stage_fields(CHECKPOINT, problem.space, problem.times, {}, frames, progress)
    shared.do(lambda folder: folder.commit())


def resumed(folder: Path, problem: Problem, identity: dict[str, Any]) -> tuple[Floats, Any] | None:
    """The policy and the progress of the folder's checkpoint, or else of its results."""

    def find() -> tuple[Path, Any] | None:
        for path in (folder / CHECKPOINT, folder / "results.h5"):
            if path.exists():
                with store.reading(path) as file:
                    progress = json.loads(file["progress"][()])
                _require_same(path, progress["identity"], json.loads(json.dumps(identity)))
                return path, progress
        return None

    found = from_root(problem.comm, find)
    return (_from_file(found[0], problem), found[1]) if found else None


def _require_same(path: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    def same(a: Any, b: Any) -> bool:
        numbers = isinstance(a, float) and isinstance(b, float)
        return math.isclose(a, b, rel_tol=1e-11) if numbers else a == b

    # A key that only this version knows has its default in the checkpoint's scenario.
    defaults = json.loads(json.dumps(inputs.collect(Scenario()).identity()))
    differences = [
        f"\n  {key}: was {old.get(key, 'not set')}, is {new.get(key, 'not set')}"
        for key in sorted({*old, *new})
        if not key.startswith(_FREE_TO_CHANGE)
        and not same(old.get(key, defaults.get(key)), new.get(key, defaults.get(key)))
    ]
    if differences:
        raise InputError(
            f"{path} belongs to another scenario:{''.join(differences)}\nRestore these, drop "
            "--resume, or use --start with another output folder."
        )


def transferred(start: Start, problem: Problem) -> Floats:
    """The nearest admissible policy to that of another run, on any mesh and time step."""
    if isinstance(start, Result):
        solution = start._solution
        if solution.space.comm != problem.comm:
            raise InputError(
                "start= was solved on another communicator. Save it, and pass its folder."
            )

        def gathered(i: int) -> Callable[[], Floats]:
            controls = np.array([solution.space.gather(row) for row in solution.policy[i]])
            return lambda: controls

        return _transfer(problem, lambda: solution.space.mesh, solution.times, gathered)
    if isinstance(start, Run):
        mesh = Mesh(start.points, start.cells)
        controls = (start.c, start.tau, start.xi)
        return _transfer(
            problem, lambda: mesh, start.times, lambda i: lambda: np.array([u[i] for u in controls])
        )
    return _from_file(current(Path(start).expanduser(), "results.h5"), problem)


def _from_file(path: Path, problem: Problem) -> Floats:
    def read(part: Callable[[Any], Any]) -> Callable[[], Any]:
        def work() -> Any:
            with store.reading(path) as file:
                return part(file)

        return work

    def controls(i: int) -> Callable[[], Floats]:
        return read(lambda file: np.array([file[f"{name}/{i}"][:] for name in CONTROL_NAMES]))

    times = from_root(problem.comm, read(lambda file: file["times"][:]))
    return _transfer(problem, read(store.read_mesh), times, controls)


def _transfer(
    problem: Problem,
    mesh: Callable[[], Mesh],
    times: Floats,
    controls: Callable[[int], Callable[[], Floats]],
) -> Floats:
    """Every rank calls `controls(i)`; rank 0 alone calls what that returns, and `mesh`."""
    space = problem.space

    def interpolation() -> Callable[[Floats], Floats]:
        old, new = mesh(), space.mesh
        if old.dim != new.dim:
            raise InputError(f"the start is a {old.dim}D run. Give a run on a {new.dim}D domain.")
        if np.array_equal(old.points, new.points):
            return lambda values: values
        from pollctl_fem.geometry.sampling import sampler

        return sampler(old, new.points)

    sample: Any = only_root(problem.comm, interpolation)
    sources = np.searchsorted(times[:-1], problem.times[:-1] + 1e-6 * problem.dt) - 1
    policy = problem.admissible.zeros()
    for i in np.unique(sources):
        fetch = controls(int(i))
        policy[sources == i] = space.scatter(lambda: sample(fetch()))  # noqa: B023
    return problem.admissible.project(policy)

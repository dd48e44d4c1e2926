"""Checkpoints: what they hold, and whether one belongs to a problem."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem import __version__
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem import compat
from pollctl_fem.geometry import functions
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.optimize.objective import Terms
from pollctl_fem.parallel import from_root
from pollctl_fem.problem.setup import Problem
from pollctl_fem.runs import store
from pollctl_fem.runs.collective import SharedFolder
from pollctl_fem.runs.folder import CHECKPOINT
from pollctl_fem.scenario import inputs
from pollctl_fem.scenario.layout import price_name
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.solving import starts

Progress = dict[str, Any]  # all that a checkpoint keeps beside the policy, as JSON

_FREE_TO_CHANGE = ("optimizer.", "output.", "solver.")
_MODEL, _KERNEL = "the model from Python", "the kernel from Python"


def new_progress(problem: Problem, files: inputs.Inputs | None) -> Progress:
    """`files` is on rank 0."""
    return {
        "identity": _identity(problem, files),
        "written_by": [__version__, compat.versions()["ufl"]],
        "controls": problem.layout.controls,
        "history": [],
        "starts": [],
        "sweeps": 0,
        "explore": False,  # whether other basins are still to be sought
        "rivals": [],
    }


def _identity(problem: Problem, files: Any) -> dict[str, Any]:
    """What a checkpoint must share with this problem."""
    space = problem.space

    def of_scenario() -> dict[str, Any]:
        return fingerprints(problem.gathered, space.mesh) | files.identity()

    identity = from_root(problem.comm, of_scenario)
    if problem.forms.is_game:
        identity["a game"] = True
    if problem.choice.model is not None:
        identity[_MODEL] = problem.forms.fingerprint()
    for name in problem.python_kernels:
        probe, received = 2 + np.cos(space.ids), np.empty_like(space.weights)
        problem.kernels[name].apply(space.weights * probe, received)
        key = _KERNEL if len(problem.kernels) == 1 else f"{_KERNEL} of {name}"
        identity[key] = space.integral(received * probe**2)
    return identity


def fingerprints(gathered: Scenario, mesh: Mesh) -> dict[str, str]:
    """Of the scenario's fields, regions and mesh from Python, by their keys."""
    found = {}
    for key, source in inputs.objects(gathered).items():
        found[key] = functions.fingerprint(source, mesh, is_mesh=key == "domain.mesh")
    return found


def write(shared: SharedFolder, problem: Problem, policy: Floats, progress: Progress) -> None:
    maps = {price_name(one.name): one.multiplier for one in problem.limits if one.is_pointwise}

    def frame(step: int) -> dict[str, Floats]:
        controls = (
            zip(problem.layout.controls, policy[step], strict=True) if step < len(policy) else ()
        )
        return dict(controls) | {name: rows[step] for name, rows in maps.items()}

    record_limits(problem, progress)
    frames = map(frame, range(len(policy) + 1))
    shared.stage_fields(CHECKPOINT, problem.space, problem.times, {}, frames, progress)
    shared.do(lambda folder: folder.commit())


def record_limits(problem: Problem, progress: Progress) -> None:
    """Their terms, but for the multipliers at each point, which are fields."""
    progress["limits"] = {}
    for limit in problem.limits:
        terms = vars(limit.terms())
        multiplier = None if limit.is_pointwise else limit.multiplier.tolist()
        progress["limits"][limit.name] = terms | {"multiplier": multiplier, "steps": problem.steps}


def _restore_limits(problem: Problem, progress: Progress, source: starts.Source) -> None:
    """A limit whose multipliers were not all saved finds them anew."""
    for limit in problem.limits:
        saved = progress["limits"][limit.name]
        if not saved["steps"] == problem.steps == len(source.times) - 1:
            continue
        rows = saved["multiplier"] or []
        for step in range(problem.steps + 1) if limit.is_pointwise else ():
            whole = source.values([price_name(limit.name)], step)
            rows += list(problem.space.scatter(lambda: whole))  # noqa: B023
        limit.adopt(Terms(np.array(rows), saved["rigour"], saved["stiffening"], saved["magnitude"]))


def resumed(
    folder: Path, problem: Problem, own: Progress
) -> tuple[Floats, Progress, list[str]] | None:
    """The policy and progress of the folder's checkpoint, or else of its results, with notes."""

    def find() -> tuple[Path, Progress] | None:
        for path in (folder / CHECKPOINT, folder / "results.h5"):
            if path.exists():
                with store.reading(path) as file:
                    return path, json.loads(file["progress"][()])
        return None

    found = from_root(problem.comm, find)
    if found is None:
        return None
    path, theirs = found
    old, new = theirs["identity"], json.loads(json.dumps(own["identity"]))
    # Another release, or another UFL, may give the same equations another fingerprint.
    by_value = _MODEL in old and _MODEL in new and old[_MODEL] != new[_MODEL]
    by_value &= theirs.get("written_by") != own["written_by"]
    _require_same(path, old | ({_MODEL: new[_MODEL]} if by_value else {}), new)
    if old["optimizer.method"] == "none":
        return None

    source = starts.of_file(path, problem)
    if len(source.times) > len(problem.times):  # an infinite horizon had been lengthened
        problem.resize(len(source.times) - 1)
    policy, notes = starts.transfer(source, problem)
    if by_value and source.is_thinned:
        notes.append("another release wrote this run, so its model could not be compared")
    elif by_value and not _has_a_recorded_value(problem, policy, theirs):
        _require_same(path, old, new)
    _restore_limits(problem, theirs, source)
    keys = ("history", "starts", "sweeps", "start", "explore", "rivals")
    kept = {key: theirs[key] for key in keys if key in theirs}
    return policy, own | kept, notes


def _has_a_recorded_value(problem: Problem, policy: Floats, progress: Progress) -> bool:
    value = problem.forward(policy)
    if value is None:
        return False
    misses = [abs(row["objective"] - value.objective) for row in progress["history"]]
    return min(misses) <= 1e-10 * value.scale


def _require_same(path: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    # A key that only this version knows has its default in the checkpoint's scenario.
    defaults = json.loads(json.dumps(inputs.collect(Scenario()).identity()))
    differences = []
    for key in sorted({*old, *new}):
        before, now = old.get(key, defaults.get(key)), new.get(key, defaults.get(key))
        are_numbers = isinstance(before, float) and isinstance(now, float)
        same = math.isclose(before, now, rel_tol=1e-11) if are_numbers else before == now
        if not same and not key.startswith(_FREE_TO_CHANGE):
            differences.append(
                f"\n  {key}: was {old.get(key, 'not set')}, is {new.get(key, 'not set')}"
            )
    if differences:
        raise InputError(
            f"{path} belongs to another scenario:{''.join(differences)}\nRestore these, drop "
            "--resume, or use --start with another output folder."
        )

"""The content of summary.json."""

import platform
from operator import attrgetter
from typing import Any

import numpy as np

from pollctl_fem import __version__
from pollctl_fem.fem import compat
from pollctl_fem.fem.problem import Problem
from pollctl_fem.optimize.objective import Outcome
from pollctl_fem.parallel import from_root
from pollctl_fem.runs.store import FORMAT_VERSION
from pollctl_fem.runs.terminal import describe_kernel
from pollctl_fem.scenario.scenario import Scenario


def describe(problem: Problem) -> dict[str, Any]:
    """What is known before solving."""
    space = problem.space
    projection, notes = from_root(problem.comm, lambda: (space.mesh.projection, problem.notes))
    return {
        "nodes": space.nodes,
        "steps": problem.steps,
        "area": space.integral(np.ones_like(space.weights)),
        "region_area": space.integral(problem.admissible.inside),
        "ranks": problem.comm.size,
        "solver": problem.stepper.method,
        "kernel": problem.kernel.describe(),
        "model": problem.nodal.name,
        "projection": projection,
        "notes": [*notes, *_unscaled(problem)],
        "versions": {
            "pollctl_fem": __version__,
            **compat.versions(),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def _unscaled(problem: Problem) -> list[str]:
    """A warning if a map has the defaults that suit the paper's square."""
    scenario, defaults = problem.scenario, Scenario()
    keys = ["capital.initial", "capital.diffusion", "pollution.initial", "pollution.diffusion"]
    keys += [] if problem.kernel.from_python else ["pollution.kernel"]
    kept = [key for key in keys if attrgetter(key)(scenario) == attrgetter(key)(defaults)]
    if not (kept and scenario.domain.outline and scenario.domain.crs != "plane"):
        return []
    return [
        "x and y are kilometres, so set these, whose defaults suit a square of side 2: "
        + ", ".join(kept)
    ]


def headlines(facts: dict[str, Any]) -> list[str]:
    return [
        f"{facts['nodes']:,} nodes × {facts['steps']} steps on {facts['ranks']} rank(s), "
        f"{facts['solver']} solver, {describe_kernel(facts['kernel'])}",
        *(f"note: {note}" for note in facts["notes"]),
    ]


def conclude(outcome: Outcome, progress: dict[str, Any], starts: int) -> dict[str, Any]:
    summary = {
        "format_version": FORMAT_VERSION,
        "status": outcome.status,
        "objective": outcome.best.objective,
        "terms": outcome.best.value.terms,
        "gap": outcome.best.gap,
        "iterations": progress["history"][-1]["iteration"],
        "sweeps": progress["sweeps"],
    }
    if starts > 1:
        maxima = [s["objective"] for s in progress["starts"] if s["status"] == "converged"]
        spread = max(maxima) - min(maxima) if len(maxima) > 1 else None
        summary["multistart"] = {"starts": progress["starts"], "spread": spread}
    return summary


def with_elasticities(
    derivatives: dict[str, float], problem: Problem, objective: float
) -> dict[str, Any]:
    elasticities = {
        key: d * attrgetter(key)(problem.scenario) / objective + 0.0 if objective else None
        for key, d in derivatives.items()
    }
    return {"sensitivities": derivatives, "elasticities": elasticities}

"""What processes.py runs under mpirun. Prints its findings as JSON."""

import json
import resource
import sys
import tempfile
import time
from contextlib import ExitStack
from typing import Any

import numpy as np
import psutil

import pollctl_fem as pc
from benchmarks.measuring import Ours, interleaved
from pollctl_fem.fem.problem import Problem
from pollctl_fem.fem.reduced import ReducedObjective
from pollctl_fem.fem.starting import starting_policy
from pollctl_fem.optimize import spectral
from pollctl_fem.parallel import MPI

WORLD = MPI.COMM_WORLD


def gradient(cells: str, rounds: str) -> Any:
    with ExitStack() as stack:
        ours = Ours(stack, {"domain.cells": int(cells)})
        return {"objective": ours(), "seconds": interleaved({"": ours}, int(rounds))[""]}


def sweep() -> Any:
    """The whole call, with its plot."""
    scenario = pc.Scenario.load("productive")
    grid = {
        "objective.tax_cost": [0.1, 0.15, 0.2, 0.25],
        "pollution.emission": np.linspace(1.5, 3, 24),
    }
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        rows = pc.sweep(scenario, grid, output=folder, progress=False)
    return {
        "objective": sum(row["objective"] for row in rows),
        "seconds": time.perf_counter() - began,
    }


def peak() -> Any:
    """Each rank's largest resident size, over a whole run with its output."""
    with tempfile.TemporaryDirectory() as folder:
        pc.solve(
            pc.Scenario.load("productive", {"domain.cells": 512}), output=folder, progress=False
        )
    return WORLD.gather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def growth() -> Any:
    """`productive` converges too soon, so this uses a variant with a slow singular arc."""
    slow = {
        "production.gamma": 1,
        "time.horizon": 20,
        "time.step": 0.2,
        "objective.pollution_cost": 0.1,
    }
    sizes: list[int] = []

    def watch(*_: object) -> bool:
        sizes.append(WORLD.allreduce(psutil.Process().memory_info().rss))
        return False

    with Problem(pc.Scenario.load("productive", slow | {"domain.cells": 512}), WORLD) as problem:
        spectral.maximize(ReducedObjective(problem), starting_policy(problem), 1e-12, 100, watch)
    return sizes[10], sizes[100]


if __name__ == "__main__":
    jobs: dict[str, Any] = {job.__name__: job for job in (gradient, sweep, peak, growth)}
    findings = jobs[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(findings))

"""What processes.py runs under mpirun. Prints its findings as JSON."""

import itertools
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
from benchmarks import scenarios
from benchmarks.measuring import Ours, interleaved
from pollctl_fem.optimize.ddp import DDP
from pollctl_fem.optimize.method import maximize, within
from pollctl_fem.optimize.spectral import SpectralProjectedGradient
from pollctl_fem.parallel import MPI
from pollctl_fem.posing import posed
from pollctl_fem.problem.starting import starting_policy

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

    def watch(*_: object) -> None:
        sizes.append(WORLD.allreduce(psutil.Process().memory_info().rss))

    scenario = pc.Scenario.load("productive", slow | {"domain.cells": 512})
    with posed(scenario, WORLD) as problem:
        settings = within(scenario.optimizer, 1e-12, 40)
        maximize(DDP(problem.objective, starting_policy(problem), settings), watch)
    return sizes[10], sizes[40]


def draw(seed: str) -> Any:
    """Hold 200 default runs against the best that far more work finds."""
    runs = []
    for index in range(WORLD.rank, 200, WORLD.size):
        scenario = pc.Scenario.load("case3", scenarios.draw(int(seed), index))
        facts = pc.solve(scenario, comm=MPI.COMM_SELF, progress=False).summary
        size = sum(map(abs, facts["terms"].values()))
        shortfall = (_best_known(scenario) - facts["objective"]) / size
        runs.append({"shortfall": shortfall, "status": facts["status"], "sweeps": facts["sweeps"]})
        if shortfall > 1e-3 or facts["status"] != "converged":
            print(index, runs[-1], file=sys.stderr)
    return WORLD.reduce(runs)


def limited(seed: str) -> Any:
    """Hold 100 default runs under a binding limit against the best that other searches find."""
    runs: list[dict[str, Any]] = []
    options: dict[str, Any] = {"comm": MPI.COMM_SELF, "progress": False}
    for index in itertools.count(WORLD.rank, WORLD.size):
        if len(runs) == 100 // WORLD.size:
            break
        changes = scenarios.draw(int(seed), index) | {"domain.cells": 4}
        free = pc.solve(pc.Scenario.load("case3", changes), **options)
        scenario = free.scenario.replace(scenarios.binding_limit(free, int(seed), index))
        own = pc.solve(scenario, **options)
        from_afar = scenario.replace({"optimizer": {"explore": False, "seed": 99, "starts": 5}})
        rivals = [own, pc.solve(from_afar, start=free, **options)]
        feasible = [one.objective for one in rivals if one.summary["limits"]["a"]["met"]]
        if not feasible:
            continue
        size = sum(map(abs, own.summary["terms"].values()))
        is_met = own.summary["limits"]["a"]["met"]
        shortfall = (max(feasible) - own.objective) / size if is_met else 1.0
        runs.append({"shortfall": shortfall, "status": own.status})
        if shortfall > 1e-3 or own.status != "converged":
            print(index, runs[-1], own.summary["sweeps"], file=sys.stderr)
    return WORLD.reduce(runs)


def _best_known(scenario: pc.Scenario) -> float:
    """Of the lean method, a survey with another seed, and twenty random starts, carried on."""
    with posed(scenario, MPI.COMM_SELF) as problem:
        start, settings = starting_policy(problem), within(scenario.optimizer, 1e-6, 300)
        method = SpectralProjectedGradient(problem.objective, start, settings)
        lean = maximize(method, lambda *_: None)
    others = {"optimizer": {"seed": 99, "starts": 21, "max_iterations": 100, "tolerance": 1e-5}}
    options: dict[str, Any] = {"comm": MPI.COMM_SELF, "progress": False}
    best = pc.solve(scenario.replace(others), **options)
    patient = scenario.replace({"optimizer": {"max_iterations": 2000, "tolerance": 3e-7}})
    return max(lean.best.objective, pc.solve(patient, start=best, **options).objective)


if __name__ == "__main__":
    kinds = (gradient, sweep, peak, growth, draw, limited)
    jobs: dict[str, Any] = {job.__name__: job for job in kinds}
    findings = jobs[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(findings))

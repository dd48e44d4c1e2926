"""The solver on a real map: Romania's outline, from the countryinfo package."""

import json
import math
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from countryinfo import CountryInfo

import pollctl_fem as pc
from benchmarks.measuring import Row, command, interleaved
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.parallel import MPI
from pollctl_fem.posing import posed
from pollctl_fem.problem.problem import Problem

AREA = 238_000  # km²
WIND = {"velocity": [50, "20 + 0.05*x"], "boundary": "open"}
ONE_STATE = {
    "states.z": {"initial": 0.5, "diffusion": 500, "rate": "u - 0.6*z + z^2 / (1 + z^2)"},
    "controls.u.bounds": [0, 1],
    "payoff": {"gains": {"use": "u - u^2"}, "costs": {"harm": "z^2"}},
}
TWO_STATES = {
    "capital": {"initial": "1 + exp(-(x^2 + y^2) / 50^2)", "diffusion": 120},
    "pollution": {"initial": 0.2, "diffusion": 500, "kernel": 1 / AREA},
}
CASES = {
    "one state": ONE_STATE,
    "one state in wind": ONE_STATE | {f"states.z.{key}": value for key, value in WIND.items()},
    "two states": TWO_STATES,
    "two states, one in wind": TWO_STATES | {f"pollution.{k}": value for k, value in WIND.items()},
}


def write_mesh(folder: str, nodes: int) -> Path:
    outline, path = Path(folder, "romania.geojson"), Path(folder, f"{nodes}.xdmf")
    outline.write_text(json.dumps(CountryInfo("Romania").geo_json()))
    domain = {"outline": outline, "cell_size": 1.075 * math.sqrt(AREA / nodes)}
    mesh = build_mesh(pc.Scenario.load("case3", {"domain": domain}).domain)
    meshio.write_points_cells(path, mesh.points, [("quad", mesh.cells)])
    return path


def _problem(
    mesh: Path | str, case: str, comm: Any, method: str = "auto"
) -> AbstractContextManager[Problem]:
    changes = {"domain.mesh": mesh, "time": {"horizon": 1, "step": 0.05}, "solver.method": method}
    return posed(pc.Scenario.load("case3", CASES[case] | changes), comm)


def _solves(problem: Problem, count: int) -> Callable[[], None]:
    implicit = problem.discretisation.implicit
    implicit.rhs[:], out = problem.space.weights, np.empty_like(implicit.rhs)
    return lambda: implicit.march(implicit.solving(out), range(count))


def _worker(ranks: int, job: str, mesh: Path) -> Any:
    words = ("mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.meshes")
    return json.loads(command(*words, job, str(mesh)))


def mesh_ranks() -> Iterator[Row]:
    for nodes in (60_000, 500_000):
        with tempfile.TemporaryDirectory() as folder:
            mesh = write_mesh(folder, nodes)
            found, peaks = _worker(2, "time", mesh), [_worker(n, "peak", mesh) for n in (1, 2)]
        for case, facts in found.items():
            gain, share = facts["one"] / facts["two"], max(facts["bytes"]) / facts["whole"]
            figures = f"{gain:.2f}× ({facts['one']:.0f} ns against {facts['two']:.0f}); "
            figures += f"{share:.0%} of {facts['whole'] / facts['nodes']:.0f} bytes per node"
            measure = f"two ranks against one, {facts['nodes']:,} nodes, {case}"
            yield Row(measure, "1.6× faster", figures, gain >= 1.6)
        figures = "; ".join(" + ".join(f"{peak / 1e9:.2f}" for peak in own) for own in peaks)
        falls = max(peaks[1]) < peaks[0][0]
        yield Row("peak GB of the last, on one rank and two", "falls", figures, falls)


def _peak(mesh: str) -> Any:
    with _problem(mesh, list(CASES)[-1], MPI.COMM_WORLD) as problem:
        problem.sweeps.forward(problem.admissible.centre())
    return MPI.COMM_WORLD.gather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _one_and_two_ranks(mesh: str, case: str) -> dict[str, Any]:
    """An objective and its gradient, by turns on rank 0 alone and on both."""
    world = MPI.COMM_WORLD

    def gradient(problem: Problem) -> Callable[[], float]:
        policy = problem.admissible.centre()

        def sweep_both_ways() -> float:
            trajectory = problem.sweeps.forward(policy)
            problem.sweeps.backward(trajectory)
            return trajectory.value.objective

        return sweep_both_ways

    def sleep_until_both_are_here() -> None:
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(0.0005)

    with ExitStack() as stack:
        both = stack.enter_context(_problem(mesh, case, world))
        calls = {"one": lambda: 0.0, "wait": sleep_until_both_are_here, "two": gradient(both)}
        if world.rank == 0:
            alone = stack.enter_context(_problem(mesh, case, MPI.COMM_SELF))
            calls["one"] = gradient(alone)
        one, _, two = (call() for call in calls.values())
        seconds = interleaved(calls, 21 if both.space.nodes < 100_000 else 5)
        sizes = world.gather(both.discretisation.implicit.solver.own.bytes)
        whole = alone.discretisation.implicit.solver.own.bytes if world.rank == 0 else 0
    if world.rank:
        return {}
    assert math.isclose(one, two, rel_tol=1e-10), (one, two)
    each = {
        name: 1e9 * spent / (2 * both.scheme.steps * both.space.nodes)
        for name, spent in seconds.items()
    }
    return each | {"nodes": both.space.nodes, "bytes": sizes, "whole": whole}


def mesh_solvers() -> Iterator[Row]:
    """One solve of both states, on one rank."""
    for nodes in (100, 500, 1000, 2000, 8000, 60_000):
        methods = ("dissection", "cholesky", "mumps", "multigrid")
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            mesh, problems = write_mesh(folder, nodes), {}
            for method in methods:
                problems[method] = stack.enter_context(
                    _problem(mesh, "two states", MPI.COMM_SELF, method)
                )
            count, nodes = min(200_000 // nodes, 400), problems["dissection"].space.nodes
            calls = {method: _solves(problem, count) for method, problem in problems.items()}
            blocks = problems["dissection"].discretisation.implicit.solver.own.blocks
            values = np.ones(sum(block.interior.exact_size for block in blocks))
            calls["reading"] = lambda: [values @ values for _ in range(2 * count)]  # noqa: B023
            seconds = interleaved(calls, 7)
        figures = ", ".join(f"{1e9 * seconds[method] / count / nodes:.0f}" for method in methods)
        yield Row(f"ns per node, {nodes:,} nodes: {', '.join(methods)}", "", figures, None)
    ratio, theirs = (seconds[method] / seconds["reading"] for method in methods[:2])
    figures = f"{ratio:.2f}×; PETSc's own takes {theirs:.2f}×"
    yield Row(
        "a solve there, over reading a Cholesky factor twice", "at most 2×", figures, ratio <= 2
    )


if __name__ == "__main__":
    job, file = sys.argv[1:]
    cores = sorted(os.sched_getaffinity(0))  # bind each rank to one, as a cluster's launcher does
    os.sched_setaffinity(0, {cores[MPI.COMM_WORLD.rank % len(cores)]})
    findings = _peak(file) if job == "peak" else {c: _one_and_two_ranks(file, c) for c in CASES}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(findings))

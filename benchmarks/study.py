"""A study of air quality in real units, on Romania's outline and cities, on two ranks."""

import json
import math
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pollctl_fem as pc
from benchmarks.measuring import Row, command, interleaved
from benchmarks.meshes import AREA
from pollctl_fem.parallel import MPI, from_root
from pollctl_fem.posing import attributed, posed

sys.path.append(str(Path(__file__).parents[1] / "demos"))

from country_files import Country

WORLD = MPI.COMM_WORLD
SHARES = (0.2, 0.15, 0.1, 0.05, 0.15, 0.1, 0.1, 0.15)  # of the wind, from the west on
SPEED = 5e4  # km a year
BY_ZONE = {"rules.cut": {"uniform": "zones"}}
STANDARD = {"limits.standard": {"of": "pm", "over": "each point", "at_most": 10}}
GROWING = {"parameters.per_head": "exp(0.02 * t)"}
# Filters are bought, and wear out.
WITH_A_STOCK = {
    "states.filters": {"initial": 0, "rate": "cut * (1 - filters) - 0.1 * filters"},
    "definitions.emitted": "0.03 * per_head * people * (1 - filters)",
    "limits.standard.during": [10, 30],
}
POLICIES = {
    "by zone": BY_ZONE,
    "at each point": {},
    "by zone, with a stock": BY_ZONE | WITH_A_STOCK,
}


def country(folder: Path, nodes: int, zones: int) -> pc.Scenario:
    """People emit, and breathe what stays in a layer of 400 m. The numbers are illustrative."""
    files = from_root(WORLD, lambda: _written(folder))
    rose = []
    for index, share in enumerate(SHARES):
        angle = 2 * math.pi * index / len(SHARES)
        rose.append(
            {"share": share, "velocity": [SPEED * math.cos(angle), SPEED * math.sin(angle)]}
        )
    people = {"points": files["cities"], "value": "population", "radius": 15, "background": 40}
    return pc.Scenario.model_validate(
        {
            "domain": {"outline": files["outline"], "cell_size": 1.075 * math.sqrt(AREA / nodes)},
            "zones": {"named": _zones(zones)},
            "time": {"horizon": 30, "step": 1},
            "parameters": {"people": people, "per_head": 1},
            "definitions": {"emitted": "0.03 * per_head * people * (1 - cut)"},
            "controls": {"cut": {"bounds": [0, 0.95]}},
            "spillovers": {
                "pm": {
                    "source": "1000 * emitted / 0.4",
                    "diffusion": 1e6,
                    "decay": 120,
                    "boundary": "open",
                    "weather": rose,
                }
            },
            "payoff": {"costs": {"health": "2e-5 * people * pm", "cuts": "2e-3 * people * cut^2"}},
            "objective": {"discount": 0.03},
            "outputs": {"exposure": {"of": "pm", "weight": "people"}},
        }
    )


def _written(folder: Path) -> dict[str, Path]:
    files = Country("Romania").write(folder, zones=1)
    return {"outline": files.outline, "cities": files.cities}


def _zones(count: int) -> dict[str, str]:
    """A grid over the middle of the map, whose outer cells reach to the border."""
    side = math.isqrt(count)
    xs = [-200 + 370 * (i + 1) / side for i in range(side - 1)] + [1e9]
    ys = [-160 + 320 * (j + 1) / side for j in range(side - 1)] + [1e9]
    return {f"z{i}_{j}": f"x < {x} and y < {y}" for i, x in enumerate(xs) for j, y in enumerate(ys)}


def _gradient_seconds(scenario: pc.Scenario) -> float:
    """Under a policy that varies, since a step does not solve for the source of the one before."""
    warnings.simplefilter("ignore")  # its notes
    with pc.Functional(
        scenario.replace({"limits.standard": None, "rules.cut": None})
    ) as functional:
        policy = np.random.default_rng(0).uniform(0, 0.5, functional.start().shape)
        return interleaved({"": lambda: functional.value_and_gradient(policy)}, 5)[""]


def _timed(call: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    found = call()
    return time.perf_counter() - began, found


def standard(folder: Path, policy: str) -> dict[str, Any]:
    scenario = country(folder, 20_000, 16).replace(STANDARD | GROWING).replace(POLICIES[policy])
    seconds, result = _timed(lambda: pc.solve(scenario, progress=False))
    return {
        "seconds": seconds,
        "bytes": WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
        "gradients": seconds / _gradient_seconds(scenario),
        "status": result.status,
    }


def timeless(folder: Path) -> dict[str, Any]:
    scenario = country(folder, 20_000, 16).replace(STANDARD | BY_ZONE)
    calls = {
        "30": lambda: pc.solve(scenario, progress=False),
        "1": lambda: pc.solve(scenario.replace({"time.horizon": 1}), progress=False),
    }
    return interleaved(calls, 3)


def attribution(folder: Path) -> dict[str, Any]:
    """A single solve is a sweep forward, in which each step has another source."""
    moving = {"definitions.emitted": "people * (1 - cut) * exp(x * t / 1e4)", "time.horizon": 5}
    with posed(country(folder, 20_000, 100).replace(moving), WORLD) as problem:
        policy = problem.admissible.centre()
        calls = {
            "solve": lambda: problem.objective.evaluate(policy),
            "attribution": lambda: attributed(problem, policy),
        }
        return interleaved(calls, 3)


def sweep(folder: Path) -> dict[str, Any]:
    """Both ranks work on each point, which only evaluates a policy."""
    scenario, seconds = country(folder, 2000, 16).replace({"optimizer.method": "none"}), []
    for count in (1, 1, 41):  # the first also loads the libraries
        grid = {"objective.discount": [0.01 * (1 + i) for i in range(count)]}
        output = folder / f"sweep{len(seconds)}"
        call = partial(pc.sweep, scenario, grid, output=output, ranks_per_point=2, progress=False)
        seconds.append(_timed(call)[0])
    return {"first": seconds[1], "further": (seconds[2] - seconds[1]) / 40}


def _on_two_ranks(job: str, *arguments: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        words = ("mpirun", "-n", "2", sys.executable, "-m", "benchmarks.study")
        return json.loads(command(*words, job, folder, *arguments))


def study() -> Iterator[Row]:
    for policy in POLICIES:
        found = _on_two_ranks("standard", policy)
        size, gradients = found["bytes"] / 1e9, found["gradients"]
        yield Row(
            f"a standard at each point, with a policy {policy}",
            "under 3,000 gradients and 2 GB",
            f"{gradients:,.0f} ({found['seconds']:.0f} s), {size:.2f} GB, {found['status']}",
            gradients < 3000 and size < 2 and found["status"] == "converged",
        )
    found = _on_two_ranks("timeless")
    ratio = found["30"] / found["1"]
    yield Row("30 steps whose data are alike, over one", "about 1×", f"{ratio:.2f}×", ratio < 1.5)
    found = _on_two_ranks("attribution")
    solves = found["attribution"] / found["solve"]
    figures = f"{solves:.1f} ({found['attribution']:.1f} s)"
    yield Row("attribution to 100 zones, in single solves", "at most 30", figures, solves <= 30)
    found = _on_two_ranks("sweep")
    figures = f"{found['further']:.3f} s against {found['first']:.2f} s"
    ratio = found["further"] / found["first"]
    yield Row("a further point of a sweep, against the first", "far less", figures, ratio < 0.1)


if __name__ == "__main__":
    jobs: dict[str, Any] = {job.__name__: job for job in (standard, timeless, attribution, sweep)}
    findings = jobs[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
    if WORLD.rank == 0:
        print(json.dumps(findings))

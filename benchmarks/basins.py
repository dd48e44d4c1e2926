"""How often the default run finds the best policy, and what the search for it costs."""

import json
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import pollctl_fem as pc
from benchmarks import scenarios
from benchmarks.contenders import with_ipopt
from benchmarks.measuring import Row, command

SEED = 6  # the method was tuned on the draws of seeds 1 to 5


def _solve(preset: str, changes: dict[str, Any]) -> dict[str, Any]:
    return pc.solve(pc.Scenario.load(preset, changes), progress=False).summary


def _size(summary: dict[str, Any]) -> float:
    return sum(map(abs, summary["terms"].values()))


def hard() -> Iterator[Row]:
    margins, sweeps = [], []
    for name, (floor, changes) in scenarios.hard().items():
        found = _solve("case3", changes)
        margins.append((found["objective"] - floor) / _size(found))
        if name.startswith("singular"):
            sweeps.append(_solve("case3", changes | {"optimizer.explore": False})["sweeps"])
    figures = f"from {min(margins):+.0e} to {max(margins):+.0e}"
    yield Row(
        "ten hard scenarios, over their floors", "−1e-3 or more", figures, min(margins) >= -1e-3
    )
    yield Row(
        "sweeps of one local run on the singular four",
        "at most 250",
        str(sweeps)[1:-1],
        max(sweeps) <= 250,
    )


def draw() -> Iterator[Row]:
    words = ("mpirun", "-n", "2", sys.executable, "-m", "benchmarks.worker", "draw", str(SEED))
    runs = json.loads(command(*words))
    for bound, most in ((1e-2, 0), (1e-3, 3)):
        short = sum(run["shortfall"] > bound for run in runs)
        yield Row(
            f"of 200 random scenarios, short by {bound:.0e}",
            f"at most {most}",
            str(short),
            short <= most,
        )
    failed = sum(run["status"] != "converged" for run in runs)
    yield Row("of them, not converged", "at most 5", str(failed), failed <= 5)
    sweeps = sorted(run["sweeps"] for run in runs)
    yield Row(
        "their sweeps: the median and the most", "", f"{sweeps[100]} and {sweeps[-1]:,}", None
    )


def survey() -> Iterator[Row]:
    for preset, most in (("productive", 150), ("case3", 20)):
        sweeps = [_solve(preset, {"domain.cells": cells})["sweeps"] for cells in (32, 64, 128)]
        yield Row(
            f"all sweeps for `{preset}`, 32², 64², 128²",
            f"at most {most}",
            str(sweeps)[1:-1],
            max(sweeps) <= most,
        )
    problems = {
        "`productive`": ("productive", {}),
        "`case3`": ("case3", {}),
        "singular_2": ("case3", scenarios.hard()["singular_2"][1]),
    }
    for name, (preset, changes) in problems.items():
        ratios = []
        for _ in range(3):
            seconds = []
            for explore in (True, False):
                settings = {"domain.cells": 128, "optimizer.explore": explore}
                seconds.append(_solve(preset, changes | settings)["seconds"]["optimize"])
            ratios.append(seconds[0] / seconds[1])
        ratio = statistics.median(ratios)
        yield Row(f"{name} at 128², over one local run", "at most 2×", f"{ratio:.2f}×", ratio <= 2)


def ipopt_hard() -> Iterator[Row]:
    """Neither side's set-up counts. IPOPT takes minutes, and so runs once."""
    margins, ours, locally, theirs = [], [], [], []
    for _, changes in scenarios.hard().values():
        scenario = pc.Scenario.load("case3", changes | {"domain.cells": 6})
        optimise = with_ipopt.prepare(scenario)
        began = time.perf_counter()
        value, _ = optimise()
        theirs.append(time.perf_counter() - began)
        pc.solve(scenario.replace({"optimizer.max_iterations": 0}), progress=False)  # compiles
        found = pc.solve(scenario, progress=False).summary
        ours.append(found["seconds"]["optimize"])
        local = pc.solve(scenario.replace({"optimizer.explore": False}), progress=False)
        locally.append(local.summary["seconds"]["optimize"])
        margins.append((found["objective"] - value) / _size(found))
    figures = f"from {min(margins):+.0e} to {max(margins):+.0e}"
    yield Row(
        "the hard ten at 6², over IPOPT's objective",
        "−1e-4 or more",
        figures,
        min(margins) >= -1e-4,
    )
    ratios = [slow / fast for slow, fast in zip(theirs, ours, strict=True)]
    figures = f"{sum(theirs) / sum(ours):.0f}× in all ({sum(ours):.3g} s against "
    figures += f"{sum(theirs):.3g} s); each {min(ratios):.0f}× to {max(ratios):.0f}×"
    yield Row("their time, against IPOPT", "20× faster", figures, min(ratios) >= 20)
    yield Row("their time without the survey", "", f"{sum(locally):.3g} s", None)

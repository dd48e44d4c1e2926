"""The step of order 2 against Euler's. `python -m benchmarks.stepping FILE` draws the picture."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

import pollctl_fem as pc
from benchmarks.measuring import Ours, Row, interleaved

CELLS, WANTED = 32, 1e-4
STEPS = {1: [25 * 2**n for n in range(10)], 2: [10, 15, 25, 35, 50, 70, 100, 200, 400, 800, 1600]}


def orders() -> Iterator[Row]:
    for preset, cells, rounds in (
        ("productive", 64, 101),
        ("productive", 256, 21),
        ("wind", 64, 31),
    ):
        with ExitStack() as stack:
            calls = {}
            for order in "12":
                calls[order] = Ours(
                    stack, {"domain.cells": cells, "time.order": int(order)}, preset
                )
            seconds = interleaved(calls, rounds)
        ratio, measure = seconds["2"] / seconds["1"], f"objective + gradient, `{preset}`, {cells}²"
        yield Row(f"{measure}, order 2 over 1", "at most 2.2×", f"{ratio:.2f}×", ratio <= 2.2)

    curves = errors_and_times()
    first, second = (_time_to_reach(*curves[order]) for order in (1, 2))
    figures = f"{first / second:.0f}× ({second:.2g} s against {first:.2g} s)"
    measure = f"the best policy of `productive`, {CELLS}², to an error of 1e-4"
    yield Row(measure, "20× sooner", figures, first >= 20 * second)


def errors_and_times() -> dict[int, tuple[list[float], list[float]]]:
    """Of whole default runs, by order. The last run of order 2 only gives the limit."""

    def solve(order: int, steps: int) -> pc.Result:
        changes = {"domain.cells": CELLS, "time.order": order, "time.step": 5 / steps}
        return pc.solve(pc.Scenario.load("productive", changes), progress=False)

    coarse, fine = (solve(2, steps).objective for steps in STEPS[2][-2:])
    limit, curves = fine + (fine - coarse) / 3, {}
    for order, counts in ((1, STEPS[1]), (2, STEPS[2][:-3])):
        solve(order, counts[0])  # which compiles
        curves[order] = [], []
        for steps in counts:
            began = time.perf_counter()
            curves[order][0].append(abs(solve(order, steps).objective / limit - 1))
            curves[order][1].append(time.perf_counter() - began)
    return curves


def _time_to_reach(errors: list[float], seconds: list[float]) -> float:
    """From which on the error stays below the wanted one: it may also pass through 0 by chance."""
    last = max(index for index, error in enumerate(errors) if error > WANTED)
    share = math.log(errors[last] / WANTED) / math.log(errors[last] / errors[last + 1])
    return seconds[last] * (seconds[last + 1] / seconds[last]) ** share


def draw(path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), dpi=120, layout="constrained")
    axes = figure.subplots()
    for order, (errors, seconds) in errors_and_times().items():
        axes.loglog(seconds, errors, "o-", label=f"time.order = {order}")
        for steps, point in zip(STEPS[order], np.transpose([seconds, errors]), strict=False):
            axes.annotate(f"{steps:,}", point, (4, 4), textcoords="offset points", fontsize=7)
    axes.set(xlabel="seconds for the best policy", ylabel="relative error of the objective")
    axes.set_title(f"productive on {CELLS}² cells, with so many steps", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    draw(sys.argv[1])

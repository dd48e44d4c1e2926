"""Timing, and the rows of the table."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.contenders import data
from pollctl_fem import Functional, Scenario, process

CORES = os.sched_getaffinity(0)


@dataclass(frozen=True)
class Row:
    measure: str
    target: str
    measured: str
    met: bool | None  # None for a figure without a target

    def __str__(self) -> str:
        verdict = "" if self.met is None else "yes" if self.met else "**no**"
        return f"| {self.measure} | {self.target} | {self.measured} | {verdict} |"


def interleaved(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each call's median seconds. They take turns, so that a slow spell hits them all."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}


class Ours:
    """One objective and gradient through `pc.Functional`, warmed up."""

    def __init__(
        self, stack: ExitStack, changes: Mapping[str, Any], source: str | Path = "productive"
    ) -> None:
        self.functional = stack.enter_context(Functional(Scenario.load(source, changes)))
        self.problem = self.functional._problem
        self.policy = data.policy(self.functional.points, self.problem.scheme.steps)
        self()
        self()

    def __call__(self) -> float:
        objective, self.gradient = self.functional.value_and_gradient(self.policy)
        return objective


def command(*words: str) -> str:
    """Run a program on all the cores, outside our own MPI."""
    return subprocess.run(
        ["taskset", "--cpu-list", ",".join(map(str, CORES)), *words],
        env=process.environment_without_launcher(),
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout

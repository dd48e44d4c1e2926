"""Measurements that need processes of their own: ranks, memory, start-up and the report."""

import json
import statistics
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.measuring import Row, command, interleaved


def _worker(ranks: int, *arguments: object) -> Any:
    words = ("mpirun", "-n", str(ranks), sys.executable, "-m", "benchmarks.worker")
    return json.loads(command(*words, *map(str, arguments)))


def _one_over_two(rounds: int, *arguments: object) -> float:
    pairs = [[_worker(ranks, *arguments) for ranks in (1, 2)] for _ in range(rounds)]
    if any(abs(one["objective"] / two["objective"] - 1) > 1e-8 for one, two in pairs):
        raise SystemExit(f"one and two ranks disagree: {pairs}")
    return statistics.median(one["seconds"] / two["seconds"] for one, two in pairs)


def ranks() -> Iterator[Row]:
    gain = _one_over_two(3, "gradient", 512, 5)
    yield Row("two ranks against one, 512²", "1.5× faster", f"{gain:.2f}× faster", gain >= 1.5)
    cost = 1 / _one_over_two(5, "gradient", 64, 60)
    yield Row("two ranks against one, 64²", "at most 1.3× the time", f"{cost:.2f}×", cost <= 1.3)
    gain = _one_over_two(3, "sweep")
    yield Row(
        "two ranks against one, sweep of 96 points",
        "1.7× faster",
        f"{gain:.2f}× faster",
        gain >= 1.7,
    )


def memory() -> Iterator[Row]:
    field = 513**2 * 100 * 8
    for count in (1, 2):
        peaks = _worker(count, "peak")
        shares = " + ".join(f"{peak / 1e9:.2f}" for peak in peaks)
        met = sum(peaks) <= 24 * field and max(peaks) <= 1.1 * min(peaks)
        figures = f"{sum(peaks) / field:.1f} fields ({shares} GB)"
        yield Row(f"peak memory, 512², {count} rank(s)", "at most 24 fields, evenly", figures, met)
    early, late = _worker(2, "growth")
    yield Row(
        "memory at 512², iteration 40 over 10",
        "flat",
        f"{late / early:.3f}×",
        late <= 1.02 * early,
    )


def startup() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "run": lambda: command("pollctl", "run", "case3", "-o", folder),
            "import": lambda: command(sys.executable, "-c", "import mpi4py.MPI, dolfinx.fem.petsc"),
        }
        calls["run"]()
        seconds = interleaved(calls, 9)
    extra = seconds["run"] - seconds["import"]
    figures = f"{extra:.2f} s more ({seconds['run']:.2f} s)"
    yield Row(
        "`pollctl run case3`, over importing DOLFINx", "at most 1 s more", figures, extra <= 1
    )
    probe = (
        "import atexit, sys; from pollctl_fem.cli import main;"
        "atexit.register(lambda: print([m for m in ('mpi4py', 'dolfinx') if m in sys.modules]));"
        "main()"
    )
    loaded = command(sys.executable, "-c", probe, "--help").splitlines()[-1]
    yield Row(
        "`pollctl --help` loads",
        "neither MPI nor DOLFINx",
        "neither" if loaded == "[]" else loaded,
        loaded == "[]",
    )


def report() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        command("pollctl", "run", "case3", "-o", folder)
        calls = {
            "page": lambda: command("pollctl", "report", folder, "--no-figures"),
            "all": lambda: command("pollctl", "report", folder),
            "import": lambda: command(sys.executable, "-c", "import matplotlib.figure"),
        }
        calls["all"]()
        seconds = interleaved(calls, 3)
    for key, name, target in (("page", "its page", "under 4 s"), ("all", "with its figures", "")):
        figures = (
            f"{seconds[key]:.1f} s, or {seconds[key] / seconds['import']:.1f}× importing Matplotlib"
        )
        yield Row(
            f"`pollctl report` of case 3, {name}",
            target,
            figures,
            seconds[key] < 4 if target else None,
        )

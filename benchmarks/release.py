"""This checkout against the last release, on work that both do through the public interface.

Each version has a process of its own, and they take turns. This file is also their program.
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pollctl_fem as pc

RELEASE = "a61b148"  # 0.3.0
ROOT = Path(__file__).parents[1]
HALVES = {"zones.named": {"west": "x < 0", "east": "all"}}
YEARLY = {"uniform": "zones", "period": 1}
OPEN = ExitStack()


def _gradients(preset: str, cells: int, count: int) -> Callable[[], object]:
    functional = OPEN.enter_context(
        pc.Functional(pc.Scenario.load(preset, {"domain.cells": cells}))
    )
    policy = functional.start()

    def repeat() -> None:
        for _ in range(count):
            functional.value_and_gradient(policy)

    return repeat


def _solve(preset: str, changes: dict[str, Any], study: Any = pc.solve) -> Callable[[], object]:
    return functools.partial(study, pc.Scenario.load(preset, changes), progress=False)


def _limited(of: str, over: str, **keys: Any) -> Callable[[], object]:
    return _solve("productive", {"limits.a": {"of": of, "over": over, **keys}})


def _command(*words: str) -> Callable[[], object]:
    folder = OPEN.enter_context(tempfile.TemporaryDirectory())
    command = [sys.executable, "-m", "pollctl_fem", *words, "-o", folder]
    return functools.partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)


# How to prepare each piece of work, and how often it is timed.
WORK: dict[str, tuple[Callable[[], Callable[[], object]], int]] = {
    "objective + gradient, 64²": (lambda: _gradients("productive", 64, 10), 31),
    "objective + gradient, 256²": (lambda: _gradients("productive", 256, 1), 21),
    "objective + gradient in a wind, 128²": (lambda: _gradients("wind", 128, 1), 15),
    "`pollctl run case3`": (lambda: _command("run", "case3"), 7),
    "`productive`, 8²": (lambda: _solve("productive", {"domain.cells": 8}), 31),
    "`productive`, 64²": (lambda: _solve("productive", {}), 9),
    "`survival`, 8²": (lambda: _solve("survival", {"domain.cells": 8}), 9),
    "`lake`": (lambda: _solve("lake", {}), 9),
    "yearly rates": (lambda: _solve("productive", HALVES | {"rules.tau": YEARLY}), 7),
    "a budget": (lambda: _limited("xi * p", "space and time", at_most=4), 3),
    "a falling cap": (lambda: _limited("p", "space", at_most="5.6 - 0.75*t"), 3),
    "a standard": (lambda: _limited("p", "each point", at_most=0.4, during=[4, 5]), 5),
    "a game, 32²": (lambda: _solve("productive", HALVES | {"domain.cells": 32}, pc.game), 5),
}


def release() -> Iterator[Any]:
    from benchmarks.measuring import Row, interleaved

    with ExitStack() as stack:
        old = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        archive = subprocess.check_output(["git", "archive", RELEASE, "pollctl_fem"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        workers = {
            "old": stack.enter_context(_worker(old)),
            "new": stack.enter_context(_worker(ROOT)),
        }
        for name, (_, rounds) in WORK.items():
            calls = {key: functools.partial(_ask, own, name) for key, own in workers.items()}
            interleaved(calls, 1)  # which compiles
            seconds = interleaved(calls, rounds)
            ratio = seconds["new"] / seconds["old"]
            yield Row(
                f"{name}, over release 0.3.0", "at most 1.05×", f"{ratio:.2f}×", ratio <= 1.05
            )


def _worker(root: Path) -> subprocess.Popen[str]:
    """-P keeps this file's folder, with its own modules, off the path."""
    environment = os.environ | {"PYTHONPATH": str(root)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-P", __file__], env=environment, text=True, **pipes)


def _ask(worker: Any, name: str) -> None:
    print(name, file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        raise SystemExit(f"{name} failed")


if __name__ == "__main__":
    assert pc.__file__.startswith(os.environ["PYTHONPATH"])
    prepared = functools.cache(lambda name: WORK[name][0]())
    with OPEN:
        for line in sys.stdin:
            prepared(line.strip())()
            print("done", flush=True)

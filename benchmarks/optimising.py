"""Whole optimisations."""

import statistics
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

import pollctl_fem as pc
from benchmarks.contenders import with_ipopt
from benchmarks.measuring import Ours, Row, interleaved

REFERENCE = -20.359498  # the best that a separate NumPy implementation found at 64²


def _solve(changes: dict[str, object]) -> dict:
    summary = pc.solve(
        pc.Scenario.load("productive", {"optimizer.explore": False} | changes), progress=False
    ).summary
    assert summary["status"] == "converged"
    return summary


def optimiser() -> Iterator[Row]:
    runs = {cells: _solve({"domain.cells": cells}) for cells in (32, 64, 128)}
    sweeps = [run["sweeps"] for run in runs.values()]
    steady = max(sweeps) <= min(60, 1.2 * min(sweeps))
    yield Row(
        "sweeps of one local run for `productive`, 32², 64², 128²",
        "at most 60, within 20%",
        str(sweeps)[1:-1],
        steady,
    )
    found = runs[64]["objective"]
    yield Row(
        "its objective at 64²",
        f"within 1e-4 of {REFERENCE}, or higher",
        f"{found:.6f}",
        found >= REFERENCE - 1e-4,
    )

    costs = []
    for cells in (64, 256):
        with ExitStack() as stack:
            bare, rounds = Ours(stack, {"domain.cells": cells}), []
            for _ in range(3):
                pair, run = interleaved({"": bare}, 5)[""], _solve({"domain.cells": cells})
                rounds.append(run["seconds"]["optimize"] / pair)
        costs.append(statistics.median(rounds))
    figures = ", ".join(f"{cost:.0f}" for cost in costs)
    yield Row("its time, in objectives + gradients, 64², 256²", "", figures, None)


def ipopt() -> Iterator[Row]:
    small: dict[str, object] = {"domain.cells": 8, "time.step": 0.2}
    theirs = with_ipopt.prepare(pc.Scenario.load("productive", small))
    value, policy = theirs()
    with ExitStack() as stack:
        ours = Ours(stack, small).functional.value(policy)
    if abs(ours / value - 1) > 1e-7:
        raise SystemExit(f"IPOPT disagrees: its policy is worth {ours}, not {value}")
    best = _solve(small | {"optimizer.starts": 8})["objective"]
    # Neither side's set-up counts. Building CasADi's derivatives takes far longer than ours.
    rounds = [
        (
            statistics.median(_solve(small)["seconds"]["optimize"] for _ in range(9)),
            interleaved({"": theirs}, 1)[""],
        )
        for _ in range(5)
    ]
    mine, other = np.median(rounds, axis=0)
    figures = f"{other / mine:.0f}× ({mine:.3g} s against {other:.3g} s)"
    yield Row(
        "one local run at 8² and 25 steps, against IPOPT",
        "100× faster",
        figures,
        other / mine >= 100,
    )
    yield Row(
        "its objective, with 8 starts", "no lower", f"{best:.6f} against {value:.6f}", best >= value
    )

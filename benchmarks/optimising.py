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
    summary = pc.solve(pc.Scenario.load("productive", changes), progress=False).summary
    assert summary["status"] == "converged"
    return summary


def optimiser() -> Iterator[Row]:
    runs = {cells: _solve({"domain.cells": cells}) for cells in (32, 64, 128)}
    sweeps = [run["sweeps"] for run in runs.values()]
    steady = max(sweeps) <= min(60, 1.2 * min(sweeps))
    yield Row(
        "sweeps for `productive`, 32², 64², 128²",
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

    shares = []
    for cells in (64, 256):
        with ExitStack() as stack:
            bare, rounds = Ours(stack, {"domain.cells": cells}), []
            for _ in range(5):  # all that is not a bare sweep counts as the optimiser's
                pair, run = interleaved({"": bare}, 5)[""], _solve({"domain.cells": cells})
                rounds.append(1 - run["sweeps"] * pair / 2 / run["seconds"]["optimize"])
        shares.append(statistics.median(rounds))
    figures = ", ".join(f"{share:.0%}" for share in shares)
    yield Row(
        "the optimiser's own work, 64², 256²", "at most a third", figures, max(shares) <= 1 / 3
    )


def ipopt() -> Iterator[Row]:
    small: dict[str, object] = {"domain.cells": 8, "time.step": 0.2}
    theirs = with_ipopt.prepare(8, 25)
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
    yield Row("8² and 25 steps, against IPOPT", "100× faster", figures, other / mine >= 100)
    yield Row(
        "its objective, with 8 starts", "no lower", f"{best:.6f} against {value:.6f}", best >= value
    )

"""The local methods, and what their status says."""

import numpy as np
import pytest
from helpers import SLOW, SMALL, saved, solve

CAP, TOP = 0.4, 0.5  # of c + τ, and of ξ


def papers_gap(run):
    """The gap from the saved fields and the paper's own formula for the gradient."""
    k, p, lk, lp = run.k[:-1], run.p[:-1], run.lambda_k[1:], run.lambda_p[1:]
    r = (1 - run.tau) * k
    beta = 0.2 + 2.8 * r**3 / (1 + r**4) ** 2 * (
        lk / (1 + p**2) + 0.6 * (lp @ run.weights)[:, None]
    )
    c, tau, xi = k * (1 - lk), -k * beta, -p * (1 + lp)
    best = CAP * np.maximum(c, tau).clip(0) + TOP * xi.clip(0)
    return run.times[1] * ((best - c * run.c - tau * run.tau - xi * run.xi) @ run.weights).sum()


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, "converged"),
        ({"optimizer.max_iterations": 3}, "max_iterations"),
        ({"optimizer.max_iterations": 0}, "max_iterations"),
        ({"optimizer.method": "paper"}, "stalled"),
        ({"optimizer.method": "none"}, "evaluated"),
    ],
)
def test_status_and_gap_tell_the_truth(changes, status):
    run = saved("productive", SMALL | changes)
    assert run.summary["status"] == status
    assert run.summary["gap"] == pytest.approx(papers_gap(run), rel=1e-6)
    assert (run.summary["gap"] <= 1e-6 * sum(run.summary["terms"].values())) == (
        status == "converged"
    )
    assert run.summary["objective"] == pytest.approx(run.history["objective"].max(), rel=1e-9)


@pytest.mark.parametrize("case", ["case1", "case2", "case3"])
@pytest.mark.slow
def test_the_papers_algorithm_reaches_the_optimum(case):
    result = solve(case, {"optimizer.method": "paper"})
    assert result.status == "converged"
    assert result.objective == pytest.approx(solve(case).objective, rel=1e-9)


def test_the_papers_step_limits_each_move():
    changes = SMALL | {"optimizer": {"method": "paper", "paper_step": 0.1}}
    assert solve("case3", changes).summary["iterations"] >= 5


def test_a_singular_arc_converges():
    assert solve("productive", SMALL | SLOW).status == "converged"


def test_multistart_reports_the_spread_and_keeps_the_best():
    facts = solve(
        "productive", {"domain.cells": 8, "time.step": 0.2, "optimizer.starts": 5}
    ).summary
    maxima = [start["objective"] for start in facts["multistart"]["starts"]]
    assert len(maxima) == 5
    assert facts["objective"] == max(maxima) >= -20.931782  # IPOPT's
    assert facts["multistart"]["spread"] == max(maxima) - min(maxima)


@pytest.mark.parametrize(
    "changes",
    [{"policy": {"saving": 1, "max_abatement": 0}}, {"capital.initial": 0, "pollution.initial": 0}],
)
def test_nothing_to_gain_converges_at_once(changes):
    result = solve("productive", SMALL | changes)
    assert (result.status, result.gap, result.summary["iterations"]) == ("converged", 0, 0)

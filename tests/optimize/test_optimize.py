import numpy as np
import pytest
from helpers import SLOW, SMALL, problem, saved, solve
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

CAP, TOP = 0.4, 0.5
VERTICES = [np.array([c, tau, xi]) for c, tau in ((0, 0), (CAP, 0), (0, CAP)) for xi in (0, TOP)]
policies = arrays(float, (2, 3, 4), elements=st.floats(-3, 3))


@pytest.fixture(scope="module")
def tiny():
    changes = {"domain.cells": 1, "time": {"horizon": 3, "step": 1.5}, "policy.region": "x > 0"}
    with problem("productive", changes) as p:
        yield p


@pytest.fixture(scope="module")
def admissible(tiny):
    return tiny.admissible


def corners(admissible):
    mask = admissible.inside
    return [vertex[:, None] * mask for vertex in VERTICES]


@given(policies)
def test_the_projection_is_the_nearest_admissible_policy(admissible, raw):
    u = admissible.project(raw.copy())
    assert u.min() >= 0 and (u[:, 0] + u[:, 1]).max() <= CAP + 1e-15 and u[:, 2].max() <= TOP
    assert not u[:, admissible.inside == 0].any()
    assert admissible.project(u.copy()) == pytest.approx(u, abs=1e-15)
    for vertex in corners(admissible):
        assert ((raw - u) * (vertex - u)).sum(axis=1).max() <= 1e-14


@given(policies, policies)
def test_the_gap_is_the_best_linear_gain(tiny, raw, other):
    admissible, objective = tiny.admissible, tiny.objective
    u, previous = (admissible.project(policy / 6) for policy in (raw, other))
    trajectory, gradient = objective.evaluate(u), np.empty_like(u)
    objective.partials(trajectory, gradient)
    gradient /= tiny.scheme.dt * tiny.space.weights
    along = admissible.inner(gradient, u - previous)
    gap, slopes = objective.local_model.linearise(trajectory, previous, previous)
    gains = np.array([(gradient * (vertex - u)).sum(axis=1) for vertex in corners(admissible)])
    assert gap == pytest.approx(
        1.5 * (gains.max(axis=0) @ tiny.space.weights).sum(), rel=1e-12, abs=1e-13
    )
    assert slopes.sum() == pytest.approx(along, rel=1e-12, abs=1e-13)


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

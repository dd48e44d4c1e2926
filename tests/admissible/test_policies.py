"""The projection and the Frank–Wolfe gap, against the admissible set's corners."""

import numpy as np
import pytest
from helpers import problem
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

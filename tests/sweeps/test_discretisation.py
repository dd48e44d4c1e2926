"""The scheme against the continuous problem."""

import numpy as np
import pytest
from helpers import FIXED, saved


def manufactured_error(cells, step):
    """Technology and abatement are chosen so that k and p below solve the nonlinear equations."""
    wave, ripple = "(0.2*exp(-t)*cos(pi*x)*cos(pi*y))", "(0.1*exp(-t)*cos(pi*x))"
    k, p = f"(1+{wave})", f"(1+{ripple})"
    produced = f"(0.7*(0.9*{k})^4/(1+(0.9*{k})^4))"
    changes = {
        "domain.cells": cells,
        "time": {"horizon": 1, "step": step},
        "capital.initial": k.replace("-t", "0"),
        "capital.diffusion": 0.1,
        "capital.technology": f"((0.2*pi^2-1)*{wave} + 0.35*{k}) * (1+{p}^2) / {produced}",
        "pollution": {"initial": p.replace("-t", "0"), "diffusion": 0.1, "kernel": "local"},
        "policy": {"consumption": 0.3, "tax": 0.1, "max_abatement": 2},
        "policy.abatement": f"(2*{produced} + (1-0.1*pi^2)*{ripple}) / {p} - 0.03",
        "optimizer.method": "none",
        "output.every": 10_000,
    }
    run = saved("case3", changes)
    x, y = np.cos(np.pi * run.points.T)
    errors = (run.k[-1] - 1 - 0.2 * x * y / np.e, run.p[-1] - 1 - 0.1 * x / np.e)
    return [np.sqrt(run.weights @ error**2) for error in errors]


def slopes(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.slow
def test_order_two_in_space():
    cells = np.array([12, 24, 48])
    errors = [manufactured_error(n, 0.5 / n**2) for n in cells.tolist()]
    assert slopes(1 / cells, errors) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.slow
def test_order_one_in_time():
    steps = [0.1, 0.05, 0.025]
    errors = [manufactured_error(256, step) for step in steps]
    assert slopes(steps, errors) == pytest.approx([1, 1], abs=0.1)


def costate_residuals(step):
    """Of the paper's costate equations, written out by hand, with a discrete Laplacian."""
    changes = {"domain.cells": 8, "time": {"horizon": 1, "step": step}}
    run = saved("wind", FIXED | changes | {"objective": {"discount": 0, "salvage": 0}})
    assert not run.lambda_k[-1].any() and not run.lambda_p[-1].any()
    beside = np.eye(9, k=1) + np.eye(9, k=-1)
    mass, stiffness = (
        (np.diag(2 * beside.sum(1)) + beside) / 24,
        (np.diag(beside.sum(1)) - beside) * 4,
    )
    laplacian = -(np.kron(mass, stiffness) + np.kron(stiffness, mass)) / run.weights[:, None]
    x, y = run.points.T
    phi = np.exp(-((x - x[:, None] - 0.3) ** 2 + (y - y[:, None]) ** 2) / 0.2)  # [source, receiver]

    n = round(0.5 / step)
    k, p, c, tau, xi, lk, lp = (
        getattr(run, f)[n] for f in ("k", "p", "c", "tau", "xi", "lambda_k", "lambda_p")
    )
    technology, r = 1 + 0.05 * (1 + x), (1 - tau) * k
    f, slope = 0.7 * r**4 / (1 + r**4), 2.8 * r**3 / (1 + r**4) ** 2
    rate_k = (
        -laplacian @ lk
        - c
        + 0.2 * tau
        - lk * (technology * (1 - tau) * slope / (1 + p**2) - 0.05 - c)
        - (1 - tau) * slope * 2 * (phi @ (run.weights * lp))
    )
    rate_p = (
        -laplacian @ lp + 1 + xi + lk * 2 * technology * p * f / (1 + p**2) ** 2 + (0.03 + xi) * lp
    )
    return [
        np.abs((costate[n + 1] - costate[n - 1]) / (2 * step) - rate).max()
        for costate, rate in ((run.lambda_k, rate_k), (run.lambda_p, rate_p))
    ]


def test_the_adjoint_tends_to_the_papers_costate_equations():
    steps = [0.02, 0.01, 0.005]
    assert slopes(steps, [costate_residuals(step) for step in steps]) == pytest.approx(
        [1, 1], abs=0.1
    )

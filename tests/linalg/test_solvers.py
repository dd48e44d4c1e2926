"""The linear solvers against each other."""

import numpy as np
import pytest
from helpers import FIXED, SMALL, problem, saved


def random_solve(implicit):
    implicit.rhs[:] = np.random.default_rng(0).normal(size=implicit.rhs.shape)
    implicit.solve(answer := np.empty_like(implicit.rhs))
    return answer


@pytest.mark.parametrize("cells", [(1, 1), (2, 1), (3, 17), (18, 5), (13, 35), (64, 64), (101, 37)])
@pytest.mark.parametrize("dense_up_to", [0, 600])
def test_the_cosine_solver_equals_lu(cells, dense_up_to, monkeypatch):
    monkeypatch.setattr("pollctl_fem.linalg.cosine.DENSE_UP_TO", dense_up_to)
    changes = {
        "domain.rectangle": [[0, -1], [3, 0.5]],
        "domain.cells": cells,
        "pollution.diffusion": 0.013,
        "time.horizon": 0.05,
    }
    answers = []
    for options in ({}, {"pc_type": "lu"}):
        with problem("case3", changes | {"solver.options": options}) as p:
            assert p.discretisation.implicit.method == options.get("pc_type", "cosine")
            answers.append(random_solve(p.discretisation.implicit))
    assert np.abs(answers[0] - answers[1]).max() < 1e-11 * np.abs(answers[1]).max()


@pytest.mark.parametrize("count", [1, 3, 5])
def test_the_cosine_solver_takes_any_number_of_states(count):
    states = {
        f"s{i}": {"initial": 0, "diffusion": 0.3 * i + 0.1, "rate": "u"} for i in range(count)
    }
    answers = []
    for cells in [(9, 40), (37, 12), *((3, rows) for rows in range(2, 19))]:
        for method in ("cosine", "cholesky"):
            changes = {
                "domain": {"rectangle": [[0, 0], [1, 2]], "cells": cells},
                "time.horizon": 0.1,
            }
            changes |= {"states": states, "solver.method": method}
            changes |= {"controls.u.bounds": [0, 1], "payoff.final": "s0"}
            with problem("case3", changes) as p:
                answers.append(random_solve(p.discretisation.implicit))
        assert np.abs(answers[-1] - answers[-2]).max() < 1e-11 * np.abs(answers[-1]).max()


@pytest.mark.parametrize("method", ["dissection", "cholesky", "mumps", "multigrid"])
def test_every_solver_gives_the_same_objective(method):
    expected = saved("productive", SMALL | FIXED).summary
    found = saved("productive", SMALL | FIXED | {"solver.method": method}).summary
    assert (expected["solver"], found["solver"]) == ("cosine", method)
    assert found["objective"] == pytest.approx(expected["objective"], rel=1e-9)

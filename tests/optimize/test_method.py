"""Another method needs only its step, and then works with every feature."""

import numpy as np
import pytest
from helpers import HALVES, ruled, solve

from pollctl_fem.optimize.method import Method
from pollctl_fem.optimize.objective import measured
from pollctl_fem.scenario.choices import METHODS

TINY = {"domain.cells": 4, "time.step": 0.5, "optimizer.explore": False}


class Backtracking(Method):
    """Projected gradient ascent."""

    def __init__(self, objective, start, settings):
        super().__init__(objective, start, settings)
        self.gradient, self.length = np.zeros_like(start), 1
        self.now = measured(objective, objective.evaluate(start), self.gradient)

    def step(self):
        for length in 2 * self.length * 0.5 ** np.arange(40):
            policy = self.objective.project(self.now.policy + length * self.gradient)
            trial = self.objective.attempt(policy)
            if trial.value.objective > self.now.objective:
                self.now, self.length = measured(self.objective, trial, self.gradient), length
                return True
        return False


@pytest.mark.parametrize(
    "changes",
    [
        {"optimizer.starts": 2},
        {"objective.discount": 1},
        HALVES | ruled("zones", 1),
        {"limits.a": {"of": "xi * p", "over": "space and time", "at_most": 4}},
    ],
    ids=["several starts", "later parts", "rules", "a limit"],
)
def test_projected_gradient_ascent_finds_the_default_methods_maximum(changes, monkeypatch):
    expected = solve("case3", TINY | changes)
    monkeypatch.setitem(METHODS, "auto", f"{__name__}:Backtracking")
    found = solve("case3", TINY | changes | {"optimizer.tolerance": 1e-5})
    assert found.status == "converged"
    assert found.objective == pytest.approx(expected.objective, rel=3e-4)
    assert found.summary["sweeps"] != expected.summary["sweeps"]

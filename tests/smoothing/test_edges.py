"""States that come near the edge of a formula's domain."""

import numpy as np
import pytest
from helpers import families, optimum


def test_eating_a_cake_as_in_closed_form():
    """With no diffusion and logarithms, each step consumes a share that the discount alone sets."""
    result = optimum(families().classics(2)["cake_eating"].replace({"states.W.diffusion": 0}))
    dt, growth, beta = 0.5, 1 + 0.5 * 0.03, np.exp(-0.5 * 0.05)
    weight, shares = 2.0, []  # of ln W in the value, from the horizon back
    for _ in range(80):
        weight = dt + beta * weight
        shares.insert(0, growth / weight)
    eaten = result.fields["c"] / result.fields["W"][:-1]
    assert eaten == pytest.approx(np.tile(shares, (3, 1)).T, rel=1e-3)


@pytest.mark.slow
def test_a_state_may_end_at_the_edge():
    """Without a bequest, the last capital is worth nothing, and is eaten."""
    floor = {"limits.bequest.at_least": 0, "time.horizon": 20, "limits.bequest.during": [20, 20]}
    result = optimum(families().classics(2)["ramsey"].replace(floor))
    assert result.fields["k"][-1] == pytest.approx(0, abs=1e-3)
    assert result.fields["k"][:-1].min() > 0.1


@pytest.mark.slow
def test_one_local_run_needs_no_start():
    scenario = families().classics(4)["keeler_spence_zeckhauser"]
    local = optimum(scenario.replace({"optimizer.explore": False}))
    assert local.objective == pytest.approx(optimum(scenario).objective, rel=1e-6)
    assert list(local.summary["terms"]) == ["utility", "harm", "salvage"]

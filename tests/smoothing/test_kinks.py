"""Kinks reach their optimum, and jumps get a warning."""

import pytest
from helpers import optimum, ruled, stock

import pollctl_fem as pc


@pytest.mark.parametrize(
    "fine",
    [
        "5*max(p - 1, 0)",
        *(
            pytest.param(fine, marks=pytest.mark.slow)
            for fine in (
                "2.5*(abs(p - 1) + p - 1)",
                "5*(p - min(p, 1))",
                "where(p > 1, 5*(p - 1), 0)",
                "5 * (p > 1) * (p - 1)",
            )
        ),
    ],
)
def test_a_fine_above_a_threshold_however_it_is_written(fine):
    result = optimum(stock({"payoff.costs": {"harm": fine}}))
    assert result.objective == pytest.approx(9.52178, rel=2e-5)  # IPOPT's
    assert all("the horizon ends" in note for note in result.summary["notes"])
    paid = 0.25 * 5 * (result.fields["p"][:-1] - 1).clip(0).sum(axis=0) @ result.weights
    assert result.summary["terms"]["harm"] == pytest.approx(paid, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, ruled("everywhere", 2, "u")], ids=["free", "under a rule"])
def test_a_steep_fine_acts_as_a_limit(rules):
    fined = optimum(stock({"payoff.costs": {"harm": "500*max(p - 1, 0)"}} | rules))
    cap = {"of": "p", "over": "each point", "at_most": 1, "during": [0, 9.75], "tolerance": 1e-6}
    limited = optimum(stock({"payoff.costs": {"harm": "0*p"}, "limits.cap": cap} | rules))
    assert fined.objective == pytest.approx(limited.objective, rel=1e-4)


@pytest.mark.slow
def test_a_control_rests_on_its_kink():
    """The marginal gain 2 − u is 1.3 at u = 0.7, between the fee's two slopes."""
    result = optimum(stock({"payoff.costs": {"fee": "3*max(u - 0.7, 0)"}}))
    assert result.fields["u"] == pytest.approx(0.7, abs=1e-4)
    assert result.objective == pytest.approx(10 * (1.4 - 0.245), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"payoff.costs": {"harm": "where(p > 2, 1, 0)"}}, "payoff.costs.harm jumps with p"),
        pytest.param(
            {"payoff.costs": {"plants": "0.3*ceil(u)"}},
            "payoff.costs.plants jumps with u",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"states.p.rate": "u - 0.5*p + 0.4*(p > 1)"},
            "states.p.rate jumps with p",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_jump_gets_a_warning(changes, warning):
    scenario = stock(changes | {"optimizer.max_iterations": 200})
    with pytest.warns(UserWarning, match=warning):
        [found] = pc.solve(scenario, progress=False).summary["warnings"]
    assert warning in found


@pytest.mark.parametrize(
    "switch",
    [
        "t < 0.9",
        *(
            pytest.param(switch, marks=pytest.mark.slow)
            for switch in ("1 - (t >= 0.9)", "floor(t / 0.3) < 3", "t % 3 <= 0.6", "early")
        ),
    ],
)
def test_a_switch_in_time_falls_on_its_step(switch):
    changes = {"time": {"horizon": 3, "step": 0.3}, "parameters.early": "t < 0.9"}
    changes |= {"payoff.gains": {"use": f"({switch}) * u - 0.1*u"}, "payoff.costs": {"harm": "0*p"}}
    result = optimum(stock(changes))
    assert result.objective == pytest.approx(0.9 * 0.9 * 5) and not result.summary["warnings"]

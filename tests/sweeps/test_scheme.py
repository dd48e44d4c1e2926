"""Another scheme needs only its stages, and a trajectory only serves while it is the latest."""

import math

import pytest
from helpers import FIXED, HALVES, SMALL, declared, problem, ruled, solve, taylor_orders

import pollctl_fem as pc
from pollctl_fem.model.forms import TIME
from pollctl_fem.scenario.choices import SCHEMES
from pollctl_fem.sweeps.scheme import DT, Scheme


class Heun(Scheme):
    def points(self, forms):
        ahead = {state: state + DT * forms.rates[x] for x, state in forms.states.items()}
        return [(0.5, {}), (0.5, ahead | {TIME: TIME + DT})]

    def amplification(self, z):
        return 1 + z + z**2 / 2


@pytest.fixture
def _heun(monkeypatch):
    monkeypatch.setitem(SCHEMES, 1, f"{__name__}:Heun")


@pytest.mark.usefixtures("_heun")
def test_heuns_method_has_order_two():
    model = """
        domain.cells = 1
        time.horizon = 1
        objective.discount = 0.1
        optimizer.method = "none"
        states.z = { initial = 1, rate = "-u * z" }
        controls.u = { bounds = [0, 1], start = 1 }
        payoff.gains.g = "z"
        """
    exact, errors = 4 * (1 - math.exp(-1.1)) / 1.1, []
    for step in (0.05, 0.025):
        result = pc.solve(declared(model, {"time.step": step}), progress=False)
        errors.append(abs(result.objective - exact))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("_heun")
def test_a_failure_at_a_stage_is_not_blamed_on_the_start_of_the_step():
    model = """
        domain.cells = 1
        time = { horizon = 1, step = 1 }
        states.z = { initial = 1, rate = "-3 - u" }
        controls.u = { bounds = [0, 1] }
        payoff.gains.g = "ln(z)"
        """
    with pytest.raises(pc.PollctlError, match="z = 1, u = 0, or at a stage of the step"):
        pc.solve(declared(model), progress=False)


@pytest.mark.slow
@pytest.mark.usefixtures("_heun")
def test_the_adjoint_rules_and_limits_follow_another_scheme():
    orders = taylor_orders(pc.Scenario.load("productive", SMALL))
    assert orders == pytest.approx([2, 2, 2], abs=0.1)
    budget = {"limits.a": {"of": "xi * p", "over": "space and time", "at_most": 4}}
    summary = solve("productive", SMALL | HALVES | ruled("zones", 1) | budget).summary
    assert summary["status"] == "converged"
    assert summary["terms"]["abatement"] == pytest.approx(4, rel=2e-3)
    payoffs = [zone["payoff"] for zone in summary["zones"].values()]
    assert sum(payoffs) == pytest.approx(summary["objective"], rel=1e-12)
    initial, added, removed, _, _, final = summary["balance"]["p"].values()
    assert initial + added - removed == pytest.approx(final, rel=1e-12)


def test_the_adjoint_refuses_a_trajectory_that_has_been_overwritten():
    with problem("productive", SMALL | FIXED) as p:
        objective, gradient = p.objective, p.admissible.zeros()
        first = objective.evaluate(p.admissible.centre())
        second = objective.evaluate(p.admissible.zeros())
        assert first.value.objective != second.value.objective
        with pytest.raises(RuntimeError, match="a later sweep has overwritten"):
            objective.gradient(first, gradient)
        assert objective.gradient(second, gradient) > 0

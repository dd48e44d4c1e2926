"""Nothing depends on how wide the bounds are."""

import json
import math
from pathlib import Path

import pytest
from helpers import optimum, stock

import pollctl_fem as pc

CAP = {"of": "p - 1", "over": "each point", "at_most": 0}


@pytest.mark.parametrize("bounds", [[0, 1e6], [0, math.inf], [-1e9, 1e9], [-math.inf, math.inf]])
def test_the_optimum_is_that_of_narrow_bounds(bounds):
    narrow, wide = optimum(stock()), optimum(stock({"controls.u.bounds": bounds}))
    assert wide.objective == pytest.approx(narrow.objective, rel=1e-8)
    assert wide.fields["u"] == pytest.approx(narrow.fields["u"], abs=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_controls_unit_does_not_matter(unit):
    changes = {"parameters.unit": unit, "controls.u.bounds": [0, math.inf]}
    changes |= {"states.p.rate": "u/unit - 0.5*p", "payoff.gains.use": "2*u/unit - 0.5*(u/unit)^2"}
    assert optimum(stock(changes)).objective == pytest.approx(optimum(stock()).objective, rel=1e-7)


@pytest.mark.parametrize("upper", [5, 1e6, math.inf])
def test_a_limit_of_zero_is_met_on_its_own_scale(upper):
    result = optimum(stock({"controls.u.bounds": [0, upper], "limits.cap": CAP}))
    assert result.fields["p"].max() == pytest.approx(1, abs=3e-4)
    assert result.objective == pytest.approx(7.3204, rel=2e-4)
    assert result.summary["limits"]["cap"]["price"] == pytest.approx(4.4376, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [5, 1e6, math.inf])
def test_a_budget_is_met(upper):
    changes = {"domain.cells": 8, "states.p.initial": "0.5 + 0.2*x", "objective.discount": 0.05}
    changes["payoff"] = {"gains": {"use": "sqrt(u)"}, "costs": {"harm": "(0.2 + 0.1*x) * p^2"}}
    changes |= {"payoff.final": "-0.3*p^2", "controls.u.bounds": [0, upper]}
    changes["limits.a"] = {"of": "u", "over": "space and time", "at_most": 4}
    assert optimum(stock(changes)).objective == pytest.approx(3.76995, rel=5e-5)


@pytest.mark.slow
def test_an_infinite_bound_works_with_every_command():
    scenario = stock(
        {"controls.u.bounds": [0, math.inf], "zones.named": {"a": "x < 0.4", "b": "all"}}
    )
    result = optimum(scenario, output="run", sensitivities=True)
    assert "controls.u.bounds.1" not in result.summary["sensitivities"]
    json.loads(Path("run/summary.json").read_text(), parse_constant=pytest.fail)
    assert optimum(pc.Scenario.load("run/scenario.toml")).objective == result.objective
    assert optimum(scenario, start="run").objective == pytest.approx(result.objective)
    assert pc.load("run").plot().axes
    assert pc.check(scenario, progress=False)["taylor_orders"]["u"] == pytest.approx(2, abs=0.05)
    narrow = scenario.replace({"controls.u.bounds": [0, 5]})
    gains = [pc.game(one, progress=False)["gain"] for one in (scenario, narrow)]
    assert gains[0] == pytest.approx(gains[1], rel=1e-3)


@pytest.mark.slow
def test_an_objective_without_a_maximum_is_refused():
    endless = {"controls.u.bounds": [0, math.inf], "payoff.gains": {"use": "u"}}
    with pytest.raises(pc.PollctlError, match=r"rises without end as u grows\. Give controls\.u"):
        optimum(stock(endless | {"payoff.costs": {"harm": "0.1*p"}}))


@pytest.mark.slow
def test_a_last_step_without_consequences_is_named():
    free = {"payoff.gains": {"use": "ln(u)"}}
    with pytest.raises(pc.PollctlError, match=r"in the last step.*payoff\.final"):
        optimum(stock(free | {"controls.u.bounds": [0, math.inf]}))
    with pytest.warns(UserWarning, match="u leaps to its bound in the last step"):
        result = optimum(stock(free | {"controls.u.bounds": [0, 1e9]}))
    narrow = optimum(stock(free))
    assert result.objective == pytest.approx(narrow.objective + 0.25 * math.log(2e8), rel=1e-6)


@pytest.mark.parametrize("bounds", [[math.inf, math.inf], [0, math.nan], [0, -math.inf]])
def test_bounds_that_hold_no_number_are_refused(bounds):
    with pytest.raises(pc.PollctlError, match=r"controls\.u"):
        stock({"controls.u.bounds": bounds})

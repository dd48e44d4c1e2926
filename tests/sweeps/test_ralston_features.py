"""The step of order 2, with each of the other features."""

import numpy as np
import pytest
from helpers import HALVES, SMALL, declared, families, optimum, ruled, solve, stock, taylor_orders

import pollctl_fem as pc

pytestmark = pytest.mark.slow
SECOND = {"time.order": 2}
RIVER = """
    domain = { interval = [0, 2], cells = 20 }
    time = { horizon = 2, step = 0.1, order = 2 }
    objective.discount = 0.1
    optimizer = { tolerance = 1e-10, explore = false }
    zones.named = { up = "x < 1", down = "all" }
    parameters = { decay = 0.5, season = "1 + x * sin(3*t) / 4", leak = 0 }
    spillovers.dust = { source = "u * p", kernel = 0.05 }
    controls.u.bounds = [0, 3]
    payoff = { gains.use = "season * (2*u - u^2/2)", costs.harm = "p^2 + 0.1*q^1.5", final = "-p" }
    [states.p]
    initial = 0.5
    diffusion = 0.2
    velocity = 0.7
    rate = "u - decay*p^2 + dust*q"
    boundary = [{ on = "x < 0.1", value = 0.5 }, { exchange = 0.3, outside = 0.2 }]
    [states.q]
    initial = "0.1 + x"
    diffusion = 0.05
    rate = "p - q"
    boundary = [{ on = "x < 0.1", value = 0 }]
    """


def slope(scenario, key, value, of=lambda result: result.objective, nudge=1e-4):
    up, down = (optimum(scenario.replace({key: value + way})) for way in (nudge, -nudge))
    return (of(up) - of(down)) / (2 * nudge)


def test_the_gradient_the_balance_and_the_sensitivities_with_wind_borders_and_a_kernel():
    scenario = declared(RIVER)
    assert taylor_orders(scenario) == pytest.approx([2], abs=0.1)
    summary = optimum(scenario, sensitivities=True).summary
    for initial, added, removed, entered, left, final in map(
        dict.values, summary["balance"].values()
    ):
        assert initial + added - removed + entered - left == pytest.approx(final, rel=1e-12)
    payoffs = [zone["payoff"] for zone in summary["zones"].values()]
    assert sum(payoffs) == pytest.approx(summary["objective"], rel=1e-12)
    values = {"parameters.decay": 0.5, "objective.discount": 0.1, "spillovers.dust.kernel": 0.05}
    values |= {"states.p.initial": 0.5, "states.p.diffusion": 0.2, "states.p.velocity": 0.7}
    for key, value in values.items():
        [found] = [one for own, one in summary["sensitivities"].items() if own.startswith(key)]
        assert found == pytest.approx(slope(scenario, key, value), rel=1e-5), key
    for index, (key, value) in enumerate([("value", 0.5), ("outside", 0.2)]):
        ends = []
        for way in (1e-4, -1e-4):
            pieces = [{"on": "x < 0.1", "value": 0.5}, {"exchange": 0.3, "outside": 0.2}]
            pieces[index][key] = value + way
            ends.append(optimum(scenario.replace({"states.p.boundary": pieces})).objective)
        found = summary["sensitivities"][f"states.p.boundary.{index}.{key}"]
        assert found == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-5)


def test_the_social_cost_equals_differences_and_the_costates_have_order_two():
    # Like u, the leak is even over the zone, which has half of the ground of the node at x = 1.
    rate = "u - decay*p^2 + dust*q*p + leak * ((x < 0.99) + (x < 1.01)) / 2 * (t < 0.1)"
    changes = {"optimizer.method": "none", "controls.u.start": 1, "states.p.rate": rate}
    given = declared(RIVER, changes)
    pc.solve(given, output="run", progress=False)
    run = pc.load("run")
    up, down = (pc.solve(given.replace({"parameters.leak": way})) for way in (1e-4, -1e-4))
    for column, name in enumerate(run.summary["zones"]):
        loss = down.summary["zones"][name]["payoff"] - up.summary["zones"][name]["payoff"]
        amount = 2e-4 * 0.1 * run.summary["zones"]["up"]["area"]
        assert run.social_costs["p"][0, column] == pytest.approx(loss / amount, rel=1e-6)

    midway = []
    for step in (0.05, 0.025, 0.0125):
        result = pc.solve(given.replace({"time.step": step}), progress=False)
        midway.append(result.fields["lambda_p"][round(1 / step)])
    first, second = np.abs(np.diff(midway, axis=0)).max(axis=1)
    assert np.log2(first / second) == pytest.approx(2, abs=0.15)
    assert not midway[0][0]  # at the fixed node


@pytest.mark.parametrize(
    "limit",
    [
        {"of": "u * p", "over": "space", "at_most": "0.8 + t/20"},
        {"of": "u * p", "over": "space and time", "at_most": 8, "during": [2, 8]},
        {"of": "p", "over": "each point", "at_most": 1.2, "during": [4, 10]},
    ],
    ids=["a cap on a flow", "a budget", "a standard"],
)
def test_limits_keep_the_order_and_have_their_prices(limit):
    changes = SECOND | {"limits.a": limit | {"tolerance": 1e-8}, "optimizer.explore": False}
    scenario = stock(changes | {"optimizer.tolerance": 1e-9, "domain.cells": 1})
    runs = [optimum(scenario.replace({"time.step": step})) for step in (0.2, 0.1, 0.05)]
    first, second = np.diff([run.objective for run in runs])
    assert np.log2(first / second) == pytest.approx(2, abs=0.35)
    if not isinstance(limit["at_most"], str):
        coarse = scenario.replace({"time.step": 0.2})
        gain = slope(coarse, "limits.a.at_most", limit["at_most"], nudge=1e-2)
        assert runs[0].summary["limits"]["a"]["price"] == pytest.approx(gain, rel=1e-3)


def test_every_method_finds_the_same_maximum(monkeypatch):
    changes = SECOND | {"domain.cells": 4, "time.step": 0.25, "optimizer.explore": False}
    best = solve("case3", changes).objective
    for method in ("quasi-newton", "paper"):
        found = solve("case3", changes | {"optimizer.method": method})
        assert found.objective == pytest.approx(best, rel=1e-5)
    monkeypatch.setattr("pollctl_fem.problem.problem.Problem.is_lean", True)
    lean = solve("case3", changes)
    assert (lean.summary["method"], lean.objective) == ("lean", pytest.approx(best, rel=1e-5))


def test_a_game_under_rules_and_a_budget():
    budget = {"limits.a": {"of": "xi * p", "over": "space and time", "at_most": 3}}
    changes = SMALL | SECOND | HALVES | ruled("zones", 1) | budget | {"domain.cells": 3}
    found = pc.game(pc.Scenario.load("productive", changes), progress=False)
    assert found["nash"]["status"] == found["planner"]["status"] == "converged"
    assert found["gain"] > 0 and max(found["nash"]["could_gain"].values()) < 2e-3


def test_an_infinite_horizon_has_order_two():
    """The price of p is 1/(0.1 + 0.4), and u its inverse."""
    changes = SECOND | {"time.infinite": True, "domain": {"interval": [0, 1], "cells": 1}}
    model = """
        time.horizon = 10
        objective.discount = 0.1
        optimizer = { tolerance = 1e-8, explore = false }
        states.p = { initial = 1, rate = "u - 0.4*p" }
        controls.u.bounds = [0.01, 5]
        payoff = { gains.g = "ln(u)", costs.c = "p" }
        """
    exact = (np.log(0.5) - 1) / 0.1 - 2
    errors = []
    for step in (0.5, 0.25):
        errors.append(optimum(declared(model, changes | {"time.step": step})).objective - exact)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("name", "objective"), [("ramsey", -24.979250), ("fine_above_a_standard", 6.497606)]
)
def test_edges_and_kinks_reach_ipopts_objective(name, objective):
    found = optimum(families().classics()[name].replace(SECOND))
    assert found.objective == pytest.approx(objective, rel=2e-5)

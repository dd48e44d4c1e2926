"""What needs no reference: more freedom never does worse, and neither does a feasible start."""

import math

import pytest
from helpers import families, optimum

import pollctl_fem as pc

pytestmark = pytest.mark.slow
TRAP = {
    "domain.cells": 4,
    "capital": {"initial": 0.4, "technology": 1.6},
    "policy.consumption": 0.7,
}


def budget(at_most):
    return {"limits.budget": {"of": "xi * p", "over": "space and time", "at_most": at_most}}


def slack(*results):
    """What the tolerances leave open."""
    total = 0
    for facts in (result.summary for result in results):
        total += 2e-5 * sum(map(abs, facts["terms"].values()))
        total += sum(
            2 * one["price"] * one["allowance"] for one in facts.get("limits", {}).values()
        )
    return total


def test_a_budget_does_not_lose_the_better_basin():
    scenario = pc.Scenario.load("survival", TRAP | budget(3.5))
    narrow = optimum(scenario.replace({"policy.max_abatement": 0.2}))
    assert narrow.objective > 5.12
    for result in (optimum(scenario), optimum(scenario, start=narrow)):
        assert result.objective > narrow.objective and result.fields["k"][-1].min() > 0.1
        assert result.summary["limits"]["budget"]["value"] == pytest.approx(3.5, rel=1e-4)


@pytest.mark.parametrize("index", range(9))
def test_random_models_under_more_freedom(index):
    scenario = families().draw(3, index, cells=4)
    result = optimum(scenario)
    control, (lower, upper) = [(u, own.bounds) for u, own in scenario.controls.items()][-1]
    if math.isfinite(upper):
        wider = optimum(scenario.replace({f"controls.{control}.bounds": [lower, 1.2 * upper]}))
        assert wider.objective > result.objective - slack(wider, result)

    for name, limit in (scenario.limits or {}).items():
        side, factor = ("at_most", 1.1) if limit.at_least is None else ("at_least", 0.9)
        bound = getattr(limit, side)
        looser = scenario.replace({f"limits.{name}.{side}": factor * bound})
        for eased in (optimum(looser), optimum(looser, start=result)):
            assert eased.objective > result.objective - slack(eased, result)

        other_side = "at_least" if side == "at_most" else "at_most"
        turned = {f"limits.{name}.{side}": None, f"limits.{name}.{other_side}": -1000 * bound}
        same = optimum(scenario.replace(turned | {f"limits.{name}.of": f"-1000 * ({limit.of})"}))
        assert same.objective == pytest.approx(result.objective, abs=slack(same, result))

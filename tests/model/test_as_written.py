"""Models as people write them: no space, states or payoff; a calendar; bounds that vary."""

import re

import numpy as np
import pytest
import pyvista
from helpers import air, optimum, point, quietly, ruled, saved, stock

import pollctl_fem as pc

DECAY = {"states": {"p": {"initial": 1, "rate": "-0.5*p"}}}
TRACKING = {
    "controls": {"u": {"bounds": ["t - 2021", "cap"]}},
    "parameters": {"cap": 1.5},
    "payoff": {"costs": {"miss": "(u - 0.5 - (t == 2020) * 3)^2"}},
    "time": {"start": 2020, "horizon": 3, "step": 1},
}
STANDARD = {"limits.standard": {"of": "pm", "over": "each point", "at_most": 0.9}}


@pytest.mark.slow
def test_dice_gives_nordhaus_welfare_and_social_costs():
    run = saved("dice")
    assert run.summary["status"] == "converged"
    assert run.summary["objective"] == pytest.approx(4517.3146812, abs=1e-6)
    # His own costs add 1e-5 to the worth of consumption, which lowers the late ones.
    published = {2015: 30.69666, 2020: 36.71755, 2030: 51.17016, 2050: 91.03845, 2100: 271.32007}
    steps = np.searchsorted(run.times, list(published))
    assert run.totals["social_cost"][steps] == pytest.approx(list(published.values()), rel=1e-4)
    assert 1000 * run.social_cost("E", money="K") == pytest.approx(run.fields["social_cost"])
    assert run.T.max() == pytest.approx(4.07618, rel=1e-4) and run.times[run.T.argmax()] == 2165
    assert run.mu[0] == 0.03 and run.mu.max() == 1.2 and run.times[(run.mu >= 1).argmax()] == 2115
    page = pc.report("run").read_text()
    assert "Social cost of carbon goes from 30.7 $/tCO2 at t = 2015" in page


def test_a_point_with_no_controls_and_no_payoff_is_simulated():
    result = quietly(point(DECAY), output="run")
    run = pc.load("run")
    assert result.status == "evaluated" and not result.summary["notes"]
    assert run.weights == [1] and run.p.ravel() == pytest.approx(0.5 ** np.arange(5))
    assert pyvista.read("run/results.xdmf")["p"] == [1] and run.to_pyvista(4)["p"] == [1 / 16]
    assert quietly(pc.Scenario.load("run")).summary["balance"] == result.summary["balance"]


def test_a_declared_model_with_no_domain_is_told_of_its_square():
    scenario = pc.Scenario.model_validate(DECAY).replace({"time.step": 1})
    assert "no [domain]" in quietly(scenario).summary["notes"][0]
    assert not quietly(scenario.replace({"domain.cells": 2})).summary["notes"]


def test_the_calendar_moves_t_and_not_the_discount():
    def later(start):
        limit = {"of": "p", "over": "space", "at_most": 1.5, "during": [start + 4, start + 6]}
        gain = f"(2 + 0.1*(t - {start})) * u - 0.5*u^2"
        return stock(
            {
                "time.start": start,
                "objective.discount": 0.4,
                "limits.cap": limit,
                "payoff.gains.use": gain,
            }
        )

    plain, dated = optimum(later(0)), optimum(later(2015), output="run")
    assert dated.objective == pytest.approx(plain.objective, rel=1e-8)
    assert dated.times == pytest.approx(plain.times + 2015, rel=1e-15)
    assert dated.summary["limits"]["cap"]["time"] == 2015 + plain.summary["limits"]["cap"]["time"]
    again = quietly(later(2015).replace({"optimizer.method": "none"}), start="run")
    assert again.objective == pytest.approx(dated.objective) and not again.summary["notes"]
    assert pc.load("run").social_cost("p")[0] == pytest.approx(-dated.fields["lambda_p"][0])
    mistaken = quietly(point(DECAY, {"time": {"start": 2015, "horizon": 2050}}))
    assert "To end in 2050, write 35" in mistaken.summary["warnings"][0]


def test_bounds_vary_in_time():
    result = optimum(point(TRACKING), sensitivities=True)
    assert result.fields["u"].ravel() == pytest.approx([1.5, 0.5, 1])
    assert result.summary["sensitivities"]["parameters.cap"] == pytest.approx(4)
    with pytest.raises(
        pc.InputError, match=r"controls.u: its bounds are crossed: 2 is above 1.5.*t = 2023"
    ):
        quietly(point(TRACKING, {"time.horizon": 5}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"optimizer.method": "quasi-newton"},
        ruled("everywhere", 2.5, "u"),
        {"domain.cells": 300},
    ],
    ids=["feedback", "quasi-newton", "rules", "coarse model"],
)
def test_bounds_vary_in_space_and_time_for_every_method(changes):
    bounds = {"parameters.room": 0.8, "controls.u.bounds": ["0.05*t", "room * (1 + x)"]}
    scenario = stock(bounds | changes | {"optimizer.tolerance": 1e-10})
    result = optimum(scenario, sensitivities=True)
    u, most = result.fields["u"], 0.8 * (1 + result.points[:, 0])
    assert (u >= 0.05 * result.times[:-1, None]).all() and (u <= most + 1e-15).all()
    assert u[-1] == pytest.approx(most.min() if "rules.u" in changes else most)
    high, low = (
        optimum(scenario.replace({"parameters.room": 0.8 + h})).objective for h in (1e-4, -1e-4)
    )
    assert result.summary["sensitivities"]["parameters.room"] == pytest.approx(
        (high - low) / 2e-4, rel=1e-3
    )


@pytest.mark.slow
def test_a_parameter_stands_wherever_a_number_does():
    def scenario(a, b):
        changes = {"parameters.a": 0.4, "states.p": {"initial": f"{a} + x", "diffusion": f"{a}/10"}}
        changes |= {"states.p.boundary": {"exchange": a, "outside": b}, "states.p.velocity": b}
        changes |= {
            "controls.v": {"bounds": [0, a], "start": f"{a}/2"},
            "payoff.gains.more": "2*v - v^2 - r",
        }
        changes |= {"joint_bounds.both": {"controls": ["u", "v"], "at_most": b}}
        changes |= {"spillovers.r": {"source": "p", "kernel": f"{a}/4"}}
        changes |= {
            "limits.cap": {
                "of": "p",
                "over": "space",
                "at_most": f"3*{a} + t/100",
                "tolerance": 1e-7,
            }
        }
        return stock(changes | {"optimizer.tolerance": 1e-9})

    named = optimum(scenario("a", "3*a"), sensitivities=True)
    assert named.objective == pytest.approx(optimum(scenario(0.4, 1.2)).objective, rel=1e-7)
    assert named.summary["limits"]["cap"]["price"] > 0
    assert not [note for note in named.summary["notes"] if "depends on a" in note]
    high, low = (optimum(scenario(a, 3 * a)).objective for a in (0.401, 0.399))
    assert named.summary["sensitivities"]["parameters.a"] == pytest.approx(
        (high - low) / 0.002, rel=2e-3
    )


def test_a_model_with_no_states_is_solved_once():
    once = optimum(air(STANDARD | {"time.horizon": 1}))
    often = optimum(air(STANDARD | {"time.horizon": 20}))
    discount = np.exp(-0.05 * np.arange(20))
    assert often.summary["sweeps"] <= once.summary["sweeps"] + 1
    assert often.objective == pytest.approx(once.objective * discount.sum(), rel=1e-12)
    prices = often.fields["price_standard"][:-1]
    assert prices == pytest.approx(discount[:, None] * once.fields["price_standard"][0], abs=1e-9)
    stepwise = optimum(air(STANDARD | {"time.horizon": 20, "payoff.gains.idle": "0 * t"}))
    assert stepwise.objective == pytest.approx(often.objective, rel=1e-4)
    assert stepwise.fields["pm"].max() == pytest.approx(0.9, rel=1e-4)


@pytest.mark.slow
def test_with_no_states_the_other_features_work_too():
    planned = optimum(air({"time.infinite": True}))
    assert planned.objective == pytest.approx(
        optimum(air({"time.horizon": 1})).objective / -np.expm1(-0.05)
    )
    game = pc.game(air(), progress=False, output="game")
    assert game["gain"] > 0.1 and max(game["nash"]["could_gain"].values()) < 1e-3
    assert "Cooperation gains" in pc.report("game", figures=False).read_text()
    stopped = quietly(air(STANDARD | {"optimizer.max_iterations": 2}), output="run")
    resumed = optimum(air(STANDARD), output="run", resume=True)
    assert stopped.status == "max_iterations" and resumed.summary["limits"]["standard"]["met"]
    assert pc.locate(air(), 0.2, progress=False).summary["region_area"] <= 1.6


def test_the_end_of_the_horizon_is_noted_where_the_policy_uses_it():
    assert "only because the horizon ends" in optimum(stock()).summary["notes"][0]
    assert not optimum(stock({"payoff.final": "-0.7*p"})).summary["notes"]


@pytest.mark.parametrize(("step", "period"), [(0.7, 1.5), (2, 6), (0.4, 1.5)])
def test_a_suggested_step_divides_the_horizon_and_the_periods(step, period):
    changes = {"rules.tau.period": period, "time.horizon": 10, "policy.max_abatement": 0.7}
    with pytest.raises(pc.InputError) as error:
        pc.Scenario.load("case3", changes | {"time.step": step})
    advised = float(re.findall(r"(?:step = |; )([\d.]*\d)", str(error.value))[-1])
    assert pc.Scenario.load("case3", changes | {"time.step": advised}).time.step == advised < step

"""The step of order 2, against the continuous problem."""

import math

import numpy as np
import pytest
from helpers import FIXED, SMALL, declared, optimum, solve, taylor_orders

import pollctl_fem as pc

SECOND = {"time.order": 2}
CATALYST = """
    domain = { interval = [0, 1], cells = 1 }
    time = { horizon = 1, step = 0.02 }
    states.a = { initial = 1, rate = "u*(10*b - a)" }
    states.b = { initial = 0, rate = "u*(a - 10*b) - (1 - u)*b" }
    controls.u.bounds = [0, 1]
    payoff.final = "1 - a - b"
    """


def orders(errors):
    return np.log2(np.abs(errors[:-1]) / np.abs(errors[1:]))


def test_the_papers_model_tends_to_the_limit_of_a_separate_implementation():
    """That has ARS(2,2,2), whose errors at 100 steps are 1.3e-3 and 1e-3."""
    changes = SECOND | {"domain.cells": 16}
    given = solve("productive", changes | FIXED | {"policy.abatement": 0.25})
    assert given.objective == pytest.approx(-33.811, abs=1e-3)
    assert taylor_orders(pc.Scenario.load("productive", SMALL | SECOND)) == pytest.approx(
        [2, 2, 2], abs=0.1
    )


@pytest.mark.slow
def test_the_best_policy_does_too():
    best = solve("productive", SECOND | {"domain.cells": 16})
    assert best.status == "converged" and not best.summary["notes"]
    assert best.objective == pytest.approx(-20.2245, abs=1e-3)


@pytest.mark.slow
def test_order_two_with_wind_a_kernel_and_data_that_depend_on_time():
    """z = 1 + a cos(x − t), with a = e^(−t)/2, solves this."""
    a, wave = "(exp(-t)/2)", "(exp(-t)/2 * cos(x - t))"
    received = f"(1 + {a}^2/2 + {wave})"
    transported = f"(0.3 - 1) * {wave} + (1 - 1.7) * {a} * sin(x - t)"
    model = f"""
        domain = {{ interval = [0, {2 * math.pi}], cells = 4000, periodic = true }}
        time = {{ horizon = 1, order = 2 }}
        objective.discount = 0.5
        optimizer.method = "none"
        parameters.forcing = "{transported} + (1 + sin(3*t)) * (1 + {wave})^2 - t * {received}"
        spillovers.r = {{ source = "z^2", kernel = "(1 + cos(x - xs)) / (2*pi)" }}
        controls.u = {{ bounds = [0, 2], start = "1 + sin(3*t)" }}
        payoff.gains.g = "z^2"
        [states.z]
        initial = "1 + cos(x)/2"
        diffusion = 0.3
        velocity = 1.7
        rate = "forcing - u*z^2 + t*r"
        """
    exact = 2 * math.pi * (2 * (1 - math.exp(-0.5)) + (1 - math.exp(-2.5)) / 20)
    in_state, in_objective = [], []
    for step in (0.05, 0.025, 0.0125):
        result = pc.solve(declared(model, {"time.step": step}), progress=False)
        expected = 1 + np.cos(result.points[:, 0] - 1) / (2 * math.e)
        in_state.append(np.abs(result.fields["z"][-1] - expected).max())
        in_objective.append(result.objective - exact)
    assert orders(in_state) == pytest.approx([2, 2], abs=0.1)
    assert orders(in_objective) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.slow
def test_order_two_of_the_optimal_value_of_growth():
    exact = math.pi * (446.833293 * math.exp(-0.35) - (1 - math.exp(-0.45)) / 0.045**2)
    changes = SECOND | {"domain.cells": 8, "optimizer.tolerance": 1e-10}
    errors = [
        solve("growth", changes | {"time.step": s}).objective - exact for s in (0.4, 0.2, 0.1)
    ]
    assert orders(errors) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.slow
def test_a_switch_on_a_step_keeps_the_order_however_it_is_written():
    model = """
        domain = { interval = [0, 1], cells = 1 }
        time = { horizon = 1.8, order = 2 }
        optimizer.method = "none"
        parameters = { late = "t > 0.9", on = "t >= 0.9" }
        states.z = { initial = 1, rate = "-(late + on + (t >= 0.9)) * z / 3 - u" }
        controls.u.bounds = [0, 1]
        payoff.gains.g = "z * (1 + (t > 0.9))"
        """
    exact, errors = 0.9 + 2 * (1 - math.exp(-0.9)), []
    for step in (0.1, 0.05, 0.025):
        errors.append(pc.solve(declared(model, {"time.step": step})).objective - exact)
    assert orders(errors) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.slow
def test_a_singular_arc_is_smooth_where_eulers_chatters():
    [note] = [one for one in optimum(declared(CATALYST)).summary["notes"] if "chatters" in one]
    assert note.startswith("u chatters from step to step") and "time.order = 2" in note

    errors = []
    for step in (0.02, 0.01, 0.005):
        result = optimum(declared(CATALYST, SECOND | {"time.step": step}))
        is_on_arc = (result.times[:-1] > 0.2) & (result.times[:-1] < 0.65)
        assert result.fields["u"][is_on_arc] == pytest.approx(0.227, abs=1e-3)
        assert "chatters" not in str(result.summary["notes"])
        errors.append(result.objective - 0.0480556)
    assert orders(errors) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.slow
def test_pulses_that_the_model_rewards_get_another_remedy():
    model = """
        domain = { interval = [0, 1], cells = 1 }
        time = { horizon = 4, step = 0.1, order = 2 }
        states.z = { initial = 0.03, rate = "u" }
        controls.u = { bounds = [-1, 1], start = "sin(40*t)" }
        payoff = { gains.g = "u^2", costs.c = "20 * z^2" }
        """
    assert "the model itself rewards pulses" in str(optimum(declared(model)).summary["notes"])


PEAK = """
    domain = { interval = [-1, 1], cells = 40 }
    time = { horizon = 1, step = 0.25, order = 2 }
    optimizer.method = "none"
    parameters.sink = 0
    states.z = { initial = "abs(x) < 0.01", diffusion = 1, rate = "-u * z - sink" }
    controls.u.bounds = [0, 1]
    payoff.costs.c = "z"
    """


def test_a_run_says_when_the_step_takes_a_state_below_zero():
    result = pc.solve(declared(PEAK), progress=False)
    [note] = result.summary["notes"]
    assert note.startswith("the step takes z below 0, which its equation does not: first at x = 0,")
    assert f"down to {result.fields['z'].min():.3g}" in note and "time.order = 1" in note
    for changes in ({"time.step": 0.001}, {"parameters.sink": 1}):
        assert not pc.solve(declared(PEAK, changes), progress=False).summary["notes"]


@pytest.mark.slow
def test_a_formula_that_is_undefined_there_names_the_order():
    with pytest.raises(pc.PollctlError, match=r"at a stage of the step.*time\.order = 1 avoids"):
        pc.solve(declared(PEAK, {"payoff.costs.c": "z^1.5"}), progress=False)


@pytest.mark.slow
def test_the_check_of_the_step_knows_the_order():
    model = """
        domain = { interval = [0, 1], cells = 1 }
        time = { horizon = 8, step = 1 }
        optimizer.method = "none"
        parameters = { spin = 1.1, decay = 0 }
        states.a = { initial = 1, rate = "spin*b - decay*a + u" }
        states.b = { initial = 0, rate = "-spin*a" }
        controls.u.bounds = [0, 1]
        payoff.costs.c = "a^2"
        """
    with pytest.raises(pc.PollctlError, match="too long for the rate of"):
        pc.solve(declared(model), progress=False)
    assert "overshoots" in pc.solve(declared(model, SECOND)).summary["notes"][0]
    fast = SECOND | {"parameters": {"spin": 0, "decay": 1.5}}
    assert "the rate of a, which lags" in pc.solve(declared(model, fast)).summary["notes"][0]
    with pytest.raises(pc.PollctlError, match="too long for the rate of a"):
        pc.solve(declared(model, fast | {"parameters.decay": 2.5}), progress=False)


@pytest.mark.slow
def test_an_undefined_gradient_on_a_bound_is_not_taken_for_an_optimum():
    """The root enters both stages, with opposite signs, and gives ∞ − ∞ at u = 0."""
    model = """
        domain = { interval = [0, 1], cells = 1 }
        time = { horizon = 1, step = 0.25, order = 2 }
        optimizer.explore = false
        states.z = { initial = 0, rate = "sqrt(u)" }
        controls.u.bounds = [0, 1]
        payoff = { costs.c = "u", final = "z" }
        """
    assert optimum(declared(model)).objective == pytest.approx(0.25, rel=1e-6)

"""Steady spillovers, and the implicit decay of a state."""

import numpy as np
import pytest
from helpers import (
    SMALL,
    air,
    assert_coarse_model_agrees,
    optimum,
    point,
    quietly,
    solve,
    stock,
    taylor_orders,
)
from scipy.special import k0

import pollctl_fem as pc
from pollctl_fem.parallel import MPI
from pollctl_fem.posing import posed
from pollctl_fem.scenario.scenario import build

NONE = {"optimizer.method": "none"}
ROSE = [{"share": 0.7}, {"share": 0.3, "velocity": [-1, "0.2*x"], "decay": 3}]
CHAIN = {
    "spillovers.pm.weather": ROSE,
    "spillovers.pm.boundary": [{"on": "x < 0.01", "value": 0.4}, {"exchange": 0.2, "outside": 1}],
    "spillovers.haze": {"source": "0.3 * pm^2", "diffusion": "0.1 * rate", "decay": 1},
    "states.soil": {"initial": "rate * x", "decay": "rate * (1 + y)", "rate": "haze - cut*soil"},
    "payoff.costs.stain": "soil * haze",
}


def alone(spillover, **tables):
    tables = {"time": {"horizon": 1, "step": 1}, "spillovers": {"c": spillover}} | tables
    return build(pc.Scenario, tables)


def test_a_plume_is_the_greens_function():
    places = np.array([(3, 0), (-3, 0), (0, 3)])

    def with_cells_of(size):
        domain = {
            "rectangle": [[-24, -18], [36, 18]],
            "cells": [round(60 / size), round(36 / size)],
        }
        plume = {"diffusion": 2, "velocity": [1, 0], "decay": 0.5}
        result = quietly(
            alone(plume | {"source": f"(hypot(x, y) < 0.1) / {size}^2"}, domain=domain)
        )
        [field] = result.fields["c"]
        return field[np.linalg.norm(result.points - places[:, None], axis=2).argmin(axis=1)]

    exact = np.exp(places[:, 0] / 4) * k0(3 * np.sqrt(0.25 + 1 / 16)) / (4 * np.pi)
    assert (4 * with_cells_of(0.375) - with_cells_of(0.75)) / 3 == pytest.approx(exact, rel=2e-3)


def test_the_optimum_on_a_circle_knows_the_winds_sign():
    tables = {
        "domain": {"interval": [0, 2 * np.pi], "cells": 400, "periodic": True},
        "controls": {"u": {"bounds": [0.01, 1], "start": 0.5}},
        "payoff": {"gains": {"use": "ln(u)"}, "costs": {"harm": "(1 + 0.5*cos(x)) * c"}},
        "optimizer": {"tolerance": 1e-10},
    }
    result = optimum(
        alone({"source": "u", "diffusion": 0.5, "velocity": 0.3, "decay": 0.23}, **tables)
    )
    assert 1 / result.fields["u"][0, 100] == pytest.approx(4.10701697, rel=1e-5)
    assert result.objective == pytest.approx(-15.4838130, rel=1e-6)


def test_weather_is_the_mean_of_its_rows():
    rose = quietly(air(NONE | {"spillovers.pm.weather": ROSE})).fields["pm"]
    first = quietly(air(NONE)).fields["pm"]
    other = {"spillovers.pm.velocity": ROSE[1]["velocity"], "spillovers.pm.decay": 3}
    assert rose == pytest.approx(0.7 * first + 0.3 * quietly(air(NONE | other)).fields["pm"])


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_chain_has_exact_derivatives(order):
    scenario = air(CHAIN | {"time.order": order, "time.step": 0.5})
    assert taylor_orders(scenario) == pytest.approx([2], abs=0.05)
    given = scenario.replace(NONE)
    result = quietly(given, sensitivities=True)
    values = {
        "parameters.rate": 2,
        "spillovers.pm.diffusion": 0.5,
        "spillovers.pm.weather.1.decay": 3,
    }
    values |= {"spillovers.pm.boundary.0.value": 0.4, "spillovers.pm.boundary.1.outside": 1}
    for key, value in values.items():
        high, low = (quietly(given.replace({key: value + h})).objective for h in (1e-5, -1e-5))
        assert result.summary["sensitivities"][key] == pytest.approx((high - low) / 2e-5, rel=1e-5)
    amounts = result.summary["balance"]["soil"]
    assert amounts["initial"] + amounts["added"] - amounts["removed"] == pytest.approx(
        amounts["final"]
    )


def test_a_chain_has_no_lag_in_whatever_order_it_is_written():
    links = {"b": {"source": "3 * a", "decay": 4}, "a": {"source": "1 + t", "decay": 2}}
    assert quietly(point({"spillovers": links})).fields["b"].ravel() == pytest.approx(
        3 * np.arange(1, 5) / 8
    )


@pytest.mark.slow
def test_the_papers_model_takes_one_as_its_kernel():
    """Without transport, that is the local kernel over the decay."""
    local = solve("productive", SMALL | {"pollution.kernel": "local", "pollution.emission": 0.5})
    steady = solve("productive", SMALL | {"pollution.kernel": {"decay": 4}})
    assert steady.objective == pytest.approx(local.objective, rel=1e-6)
    assert "received" in steady.fields and "received" not in local.fields
    windy = {"pollution.kernel": {"decay": 1, "diffusion": 0.2, "velocity": [1, 0]}}
    assert taylor_orders(pc.Scenario.load("productive", SMALL | windy)) == pytest.approx(
        [2] * 3, abs=0.05
    )


@pytest.mark.slow
def test_the_coarse_model_has_it_and_what_comes_over_the_border():
    with posed(air(CHAIN | {"domain.cells": [90, 45]}), MPI.COMM_WORLD) as fine:
        assert_coarse_model_agrees(fine, terms=0.03, states=0.03)


def test_a_fast_decay_does_not_bound_the_step():
    changes = NONE | {"controls.u.start": 3, "time.step": 1, "states.p.rate": "u - 150*p"}
    with pytest.raises(pc.InputError, match="give a fast decay as the state's `decay`"):
        quietly(stock(changes))
    result = quietly(stock(changes | {"states.p.rate": "u", "states.p.decay": 150}))
    assert result.fields["p"][-1] == pytest.approx(3 / 150) and not result.summary["notes"]
    assert result.summary["balance"]["p"]["removed"] == pytest.approx(30.5 - 3 / 150)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"spillovers.pm": {"decay": 0, "boundary": "closed"}},
            "spillovers.pm has no decay and no way out",
        ),
        (
            {"spillovers.pm": {"decay": "x < 1", "diffusion": 0, "velocity": None}},
            "no way out in a part",
        ),
        (
            {"spillovers.pm.weather": ROSE[:1]},
            "spillovers.pm: the shares of its weather add up to 0.7",
        ),
        (
            {"spillovers.pm.weather": [{"share": 1, "wind": 2}]},
            "unknown key 'spillovers.pm.weather.wind'",
        ),
        ({"spillovers.pm.kernel": 1}, "spillovers.pm: needs either a kernel, or a steady"),
        (
            {"spillovers.pm.source": "cut*b", "spillovers.b": {"source": "pm", "decay": 1}},
            "in a circle",
        ),
        ({"parameters.rate": "1 + t"}, "spillovers.pm.decay varies in time"),
        (
            {"parameters.rate": -1},
            "spillovers.pm.decay = 'rate' is -1. It must be finite and at least 0",
        ),
    ],
)
def test_a_steady_field_that_cannot_be_is_named(changes, message):
    with pytest.raises(pc.InputError, match=message):
        quietly(air(changes))

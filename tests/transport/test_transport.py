"""Wind, borders and uneven ground: the scheme against known answers."""

import itertools
import math
import re

import numpy as np
import pytest
from helpers import (
    FIXED,
    SMALL,
    assert_coarse_model_agrees,
    box,
    problem,
    solve,
    taylor_orders,
    write_json,
    write_square,
)

import pollctl_fem as pc

UNIT = {"rectangle": [[0, 0], [1, 1]]}
ONE_STEP = {"time": {"horizon": 1, "step": 1}, "optimizer.method": "none"}
IDLE = {"controls.u.bounds": [0, 1], "payoff": {"gains": {"g": "u"}, "final": "z"}}
ISLANDS = {
    "type": "MultiPolygon",
    "coordinates": [
        [[[0, 0], [9, -1], [10, 4], [6, 3.5], [7, 8], [1, 7], [0, 0]], box(2, 2, 3.5, 4)],
        [[[11, 0], [14, 0.5], [11.5, 3], [11, 0]]],
        [box(8, 6, 11, 6.6)],
    ],
}


def islands(**keys):
    return {"outline": write_json("islands.json", ISLANDS), "crs": "plane"} | keys


def unexplained(amounts):
    change = amounts["added"] - amounts["removed"] + amounts["entered"] - amounts["left"]
    return abs(amounts["initial"] + change - amounts["final"]) / max(map(abs, amounts.values()))


@pytest.mark.slow
def test_the_wind_problem():
    """The best emission is 1/α, where 0.23 α − D α'' − v α' = w."""
    model = {
        "states.p": {"initial": 1, "diffusion": 0.5, "velocity": [0.3], "rate": "u - 0.2*p"},
        "controls.u": {"bounds": [0.01, 1], "start": 0.2},
        "payoff": {"gains": {"use": "ln(u)"}, "costs": {"harm": "(1 + 0.5*cos(x)) * p"}},
        "domain": {"interval": [0, 2 * math.pi], "cells": 128, "periodic": True},
        "objective.discount": 0.03,
        "optimizer.explore": False,
    }
    found = []
    for step in (0.2, 0.1):
        result = solve("case3", model | {"time": {"infinite": True, "horizon": 2, "step": step}})
        assert result.status == "converged" and not result.summary["notes"]
        found.append(
            [1 / result.fields["u"][0, 32], 1 / result.fields["u"][0, 96], result.objective]
        )
    alpha, opposite, value = 2 * np.array(found[1]) - found[0]
    assert alpha == pytest.approx(4.10701697, rel=1e-4)
    assert opposite == pytest.approx(2 / 0.23 - 4.10701697, rel=1e-4)  # that of the opposite wind
    assert value == pytest.approx(-543.4452957, rel=5e-5)


def derivative(function, axis):
    shift = 1e-4 * np.eye(3)[axis, :, None]
    return lambda x: (function(x + shift) - function(x - shift)) / 2e-4


class Manufactured:
    """One step of length 1, with the rate f − z, solves z + ∇·(v z − d ∇z) = f."""

    def __init__(self, z, d, *velocity):
        self.z, self.d, self.velocity = z, d, velocity

    def flux(self, axis):
        def flux(x):
            carried = self.velocity[axis](x) * self.z(x) if self.velocity else 0
            return carried - self.d(x) * derivative(self.z, axis)(x)

        return flux

    def f(self, x):
        return self.z(x) + sum(derivative(self.flux(axis), axis)(x) for axis in (0, 1))

    def exchanging(self, axis, sign, exchange):
        """The side of the unit square with that normal, and what must lie outside it."""

        def outside(x):
            wind, flux = sign * self.velocity[axis](x), sign * self.flux(axis)(x)
            return ((wind.clip(0) + exchange) * self.z(x) - flux) / (exchange - wind.clip(None, 0))

        on = f"{'xy'[axis]} {'> 0.9999' if sign > 0 else '< 0.0001'}"
        return {"on": on, "exchange": exchange, "outside": outside}

    def order(self, domains, boundary=None):
        state = {"initial": 0, "rate": "f - z", "diffusion": self.d, "boundary": boundary}
        state["velocity"] = self.velocity or None
        errors = []
        for domain in domains:
            changes = {"domain": domain, "states.z": state, "parameters.f": self.f}
            result = solve("case3", changes | IDLE | ONE_STEP)
            assert unexplained(result.summary["balance"]["z"]) < 1e-12
            assert not [note for note in result.summary["notes"] if "too strong" in note]
            error = result.fields["z"][1] - self.z(result.points.T)
            errors.append(math.sqrt(result.weights @ error**2))
        return math.log2(errors[0] / errors[1])


def uneven(x):
    return 0.2 + 0.1 * np.sin(2 * np.pi * x[0]) * np.cos(x[1])


def hill(x):
    return 2 + np.sin(2 * x[0] + 0.3) * np.exp(x[1] / 2)


SWIRL = (lambda x: 1 - x[1] + x[0] ** 2, lambda x: np.sin(3 * x[0]) - 0.5)
# Stretched cells, whose own stiffness would not keep a state non-negative.
GRIDS = [UNIT | {"cells": [16 * n, 40 * n]} for n in (1, 2)]


def test_a_varying_diffusion_within_closed_borders():
    exact = Manufactured(lambda x: 2 + np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1]), uneven)
    assert exact.order(GRIDS) == pytest.approx(2, abs=0.1)


def test_a_fixed_border():
    assert Manufactured(hill, uneven, *SWIRL).order(GRIDS, {"value": hill}) > 1.9


def test_an_exchanging_border():
    exact = Manufactured(hill, uneven, *SWIRL)
    sides = [exact.exchanging(*side, 0.7) for side in itertools.product((0, 1), (-1, 1))]
    assert exact.order(GRIDS, sides) == pytest.approx(2, abs=0.1)


def test_an_open_border():
    """Nothing enters upwind, and downwind the wind alone carries the state out."""

    def z(x):
        return (0.1 * np.pi + np.sin(np.pi * x[0] / 2)) * (2 + np.cos(np.pi * x[1]))

    exact = Manufactured(z, lambda x: 0.2, lambda x: 1, lambda x: 0)
    assert exact.order(GRIDS, "open") == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("periodic", [True, ["x"]])
def test_joined_sides(periodic):
    def z(x):
        return 2 + np.sin(2 * np.pi * (x[0] + x[1]))

    exact = Manufactured(z, lambda x: 0.1, lambda x: 1, lambda x: np.sin(2 * np.pi * x[0]))
    grids = [grid | {"periodic": periodic} for grid in GRIDS]
    assert exact.order(grids, None if periodic is True else {"value": z}) > 1.9


@pytest.mark.parametrize("kind", ["right triangles", "triangle", "quadrilateral"])
def test_order_two_on_other_meshes(kind):
    if kind == "right triangles":
        domain = {"mesh": write_square("square.msh", 24, triangles=True)}
    else:
        shape = {
            "type": "Polygon",
            "coordinates": [[[0, 0], [1, 0.1], [0.9, 1], [0.1, 0.7], [0, 0]]],
        }
        outline = write_json("shape.json", shape)
        domain = {"outline": outline, "crs": "plane", "cell_size": 0.06, "cell_type": kind}
    domains = [domain, domain | {"refine": 1}]
    assert Manufactured(hill, lambda x: 0.3, *SWIRL).order(domains, {"value": hill}) > 1.8


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
@pytest.mark.parametrize(("diffusion", "boundary"), [(1e-4, "closed"), (0, "open")])
def test_a_gale_over_islands(cell_type, diffusion, boundary):
    """The wind converges within the mainland, and blows the islands' state to their coasts."""
    state = {"initial": "sin(3*x) * cos(2*y) > 0.3", "diffusion": diffusion, "rate": "0*u"}
    state |= {"velocity": ["300*(5 - x) + 200*y", "100*(1 - y)"], "boundary": boundary}
    changes = {"domain": islands(cell_type=cell_type, cell_size=0.25), "states.z": state}
    changes |= {"time": {"horizon": 0.02, "step": 0.0005}, "optimizer.method": "none"}
    result = solve("case3", changes | IDLE)
    z, amounts = result.fields["z"], result.summary["balance"]["z"]
    assert z.min() >= 0 and unexplained(amounts) < 1e-13
    if boundary == "closed":
        assert z @ result.weights == pytest.approx(amounts["initial"], rel=1e-13)
        assert z[-1].max() > 20 and amounts["left"] == 0
    else:
        assert amounts["left"] > 0.1 * amounts["initial"] and amounts["entered"] == 0


def test_a_point_does_not_undershoot_on_our_own_cells():
    state = {"initial": "sin(40*x*y) > 0.95", "diffusion": "0.01 + 1e-4*x", "rate": "0*u"}
    result = solve("case3", {"domain": islands(cell_size=0.5), "states.z": state} | IDLE | ONE_STEP)
    assert result.fields["z"].min() >= 0


def test_the_note_gives_the_added_diffusion_and_the_size_that_avoids_it():
    def notes(cells, step=0.004):
        state = {"initial": 1, "diffusion": 0.01, "velocity": 2, "rate": "u"}
        changes = {"domain": {"interval": [0, 1], "cells": cells}, "states.z": state}
        changes |= {"time": {"horizon": step, "step": step}, "optimizer.method": "none"}
        return solve("case3", changes | IDLE).summary["notes"]

    [note] = notes(20)
    assert "up to 0.04, and in the mean 0.04 beside the state's own 0.01" in note  # |v| h / 2 − d
    assert float(re.search(r"of size ([\d.]+)", note)[1]) == 0.01
    assert notes(99) and not notes(100)
    [note] = notes(100, step=0.1)
    assert "0.2 beside the state's own 0.01. A step under 0.005" in note  # |v|² Δt / 2


WINDY = {
    "domain.periodic": ["y"],
    "capital": {"diffusion": 0.2, "boundary": [{"on": "x > 0.99", "value": 0.7}]},
    "pollution": {"diffusion": 0.03, "velocity": [1.3, -0.4], "source": 0.2},
    "pollution.boundary": [{"on": "x < 0", "exchange": 0.3, "outside": 1.5}, {"exchange": 0.1}],
}


def test_on_a_mesh_the_advised_refinement_avoids_the_added_diffusion():
    def of_wind(refine):
        state = {"initial": 1, "diffusion": 0.1, "velocity": [1, 0.5], "rate": "u"}
        changes = {"domain": {"mesh": write_square("a.msh", jitter=0.5), "refine": refine}}
        notes = solve("case3", changes | {"states.z": state} | ONE_STEP | IDLE).summary["notes"]
        return "".join(note for note in notes if "too strong" in note)

    halvings = int(re.search(r"domain.refine by (\d)", of_wind(0))[1])
    assert of_wind(halvings - 1) and not of_wind(halvings)


def test_the_gradient_is_exact_in_wind():
    scenario = pc.Scenario.load("productive", SMALL | WINDY)
    assert taylor_orders(scenario) == pytest.approx([2, 2, 2], abs=0.05)


@pytest.mark.parametrize("method", ["dissection", "cholesky", "mumps", "multigrid"])
def test_every_solver_has_the_exact_transpose(method):
    with problem("productive", SMALL | WINDY | {"solver.method": method}) as p:
        implicit = p.discretisation.implicit
        a, b = np.random.default_rng(0).normal(size=(2, *implicit.rhs.shape))
        images = np.zeros((3, *a.shape))
        for rhs, out, backward in zip((0, a, b), images, (False, False, True), strict=True):
            implicit.rhs[:] = rhs
            implicit.solve(out, backward)
    assert np.vdot(images[1] - images[0], b) == pytest.approx(np.vdot(a, images[2]), rel=1e-9)


def test_a_symmetric_solver_is_refused_in_wind():
    with pytest.raises(pc.PollctlError, match=r"does not solve|cannot set up"):
        solve("productive", SMALL | WINDY | {"solver.options": {"pc_type": "cholesky"}})


def test_sensitivities_cover_the_transport():
    scenario = pc.Scenario.load("productive", SMALL | FIXED | WINDY)
    found = pc.solve(scenario, sensitivities=True, progress=False).summary
    values = {
        "capital.diffusion": 0.2,
        "capital.boundary.0.value": 0.7,
        "pollution.diffusion": 0.03,
        "pollution.velocity.0": 1.3,
        "pollution.velocity.1": -0.4,
        "pollution.source": 0.2,
        "pollution.boundary.0.exchange": 0.3,
        "pollution.boundary.0.outside": 1.5,
        "pollution.boundary.1.exchange": 0.1,
    }
    for key, value in values.items():
        high, low = (
            pc.solve(scenario.replace({key: value + by}), progress=False).objective
            for by in (1e-5, -1e-5)
        )
        assert found["sensitivities"][key] == pytest.approx((high - low) / 2e-5, rel=1e-5), key
    assert max(map(unexplained, found["balance"].values())) < 1e-13


def test_keys_that_change_nothing_keep_the_papers_scheme():
    changes = FIXED | {"domain.cells": [5, 14], "time.step": 0.5}
    idle = {"pollution": {"velocity": [0, "0*x"], "boundary": "open", "diffusion": "1 + 0*x"}}
    result = solve("productive", changes | idle)
    assert result.objective == solve("productive", changes).objective
    assert result.summary["solver"] == "cosine"


def test_the_coarse_model_has_the_transport():
    changes = WINDY | {"domain.cells": 50, "pollution.diffusion": 0.15}
    with problem("productive", changes) as fine:
        assert_coarse_model_agrees(fine, terms=0.02, states=0.03)


def test_the_balance_names_what_was_added_and_removed():
    result = solve("productive", SMALL | FIXED | {"pollution": {"source": 0.5, "emission": 0}})
    total = 0.25 * (result.fields["p"][:-1] @ result.weights).sum()
    amounts = result.summary["balance"]["p"]
    assert amounts["added"] == pytest.approx(0.5 * 4 * 5)
    assert amounts["removed"] == pytest.approx((0.03 + 0.3) * total)
    assert amounts["entered"] == amounts["left"] == 0 and unexplained(amounts) < 1e-13


@pytest.mark.parametrize(
    ("kernel", "lost"),
    [
        ("exp(-((x-xs)^2 + (y-ys)^2) / 0.5^2)", "26%"),  # 1 − (1 − 0.25/√π)²
        ("exp(-((x-xs-1)^2 + (y-ys)^2) / 0.1^2)", "51%"),  # 1 − (1 − 0.05/√π) / 2
        ("exp(-((x-xs)^2 + (y-ys)^2) / 0.06^2)", None),
        ("0.3 + 0*x", None),
        ("1 / (3 + x - xs)", None),  # which is negative far off the map
    ],
)
@pytest.mark.slow
def test_a_kernel_that_loses_emissions_gets_a_note(kernel, lost):
    changes = {"domain.cells": 48, "capital.initial": 1, "pollution.kernel": kernel}
    notes = solve("case3", changes | ONE_STEP).summary["notes"]
    assert [note for note in notes if f"sends about {lost}" in note] if lost else not notes

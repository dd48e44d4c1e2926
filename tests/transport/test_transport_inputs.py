"""The keys of the transport, a system's own form, and what is refused."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from helpers import FIXED, SMALL, box, saved, script, solve, taylor_orders, write_json, write_square

import pollctl_fem as pc
from pollctl_fem.problem import memory
from pollctl_fem.scenario.paper import NUMBERS

COAST = """
    import gmsh
    gmsh.initialize([], False)
    gmsh.model.occ.addRectangle(-1, -1, 0, 2, 2)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [2], 7, "coast")  # x = 1
    gmsh.model.addPhysicalGroup(1, [2, 3], 8, "more")
    gmsh.model.addPhysicalGroup(2, [1], 7, "land")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.model.mesh.generate(2)
    gmsh.write("4.msh")
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.write("2.msh")
    """


def held_where(changes, on):
    boundary = [{"on": on, "value": 9}]
    result = solve("case3", changes | FIXED | {"time.step": 1, "pollution.boundary": boundary})
    return result.points, result.fields["p"][1] == 9


def test_tagged_edges_of_a_gmsh_file():
    script(COAST)
    for name, group, refine in (("4.msh", "coast", 0), ("2.msh", 7, 0), ("4.msh", 7, 1)):
        points, held = held_where({"domain": {"mesh": name, "refine": refine}}, {"group": group})
        assert (held == (points[:, 0] > 0.999)).all()
    with pytest.raises(pc.InputError, match=r"no tagged edges .* called 'cost'. Did you mean"):
        held_where({"domain.mesh": "4.msh"}, {"group": "cost"})


def test_facet_tags_of_dolfinx():
    from pollctl_fem.fem.compat import dolfinx
    from pollctl_fem.parallel import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 0.001)
    tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), np.full(len(facets), 3, dtype=np.int32))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, "tagged.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(
            tags, *([] if dolfinx.__version__.startswith("0.5") else [mesh.geometry])
        )
    points, held = held_where({"domain.mesh": "tagged.xdmf"}, {"group": 3})
    assert (held == (points[:, 1] == 0)).all()


def test_a_piece_by_a_function_and_an_end_of_an_interval():
    points, held = held_where(SMALL, lambda x: x[1] > 0.999)
    assert (held == (points[:, 1] == 1)).all()
    assert held_where({"domain": {"interval": [0, 1], "cells": 3}}, "x < 0.5")[1].tolist() == [
        1,
        0,
        0,
        0,
    ]


def test_a_closed_piece_is_left_out_of_the_rest():
    def left(boundary):
        changes = {"pollution": {"velocity": [1, 0], "boundary": boundary}}
        return solve("case3", SMALL | FIXED | changes).summary["balance"]["p"]["left"]

    assert left([{"on": "x > 0", "closed": True}, {"exchange": 0}]) == 0 < left("open")


def test_a_run_with_files_in_its_lists_repeats_and_resumes():
    Path("data").mkdir()
    Path("data/wind.csv").write_text("x,y,u\n-1,-1,-0.5\n1,-1,1\n0,1,0.3\n")
    write_json("data/east.json", {"type": "Polygon", "coordinates": [box(0.9, -2, 2, 2)]})
    Path("data/mine.toml").write_text(
        'extends = "productive"\n[pollution]\n'
        'velocity = [{ samples = "wind.csv", value = "u" }, "0.2*x"]\n'
        'boundary = [{ on = "east.json", exchange = "1 + y", outside = 0.1 }]\n'
    )
    first = saved("data/mine.toml", SMALL | {"optimizer.explore": False})
    Path("data").rename("gone")
    assert solve("run").objective == first.summary["objective"]
    assert solve("run", output="run", resume=True).status == "converged"
    with pytest.raises(pc.InputError, match=r"pollution\.boundary\.0\.outside: was 0\.1, is 0\.2"):
        solve("run", {"pollution.boundary.0.outside": 0.2}, output="run", resume=True)


def test_samples_of_a_signed_field_keep_their_sign():
    Path("wind.csv").write_text("x,y,u\n-1,-1,-0.5\n1,-1,0.5\n1,1,0.5\n-1,1,-0.5\n")
    objectives = [
        solve("productive", SMALL | FIXED | {"pollution.velocity": [east, 0]}).objective
        for east in ({"samples": "wind.csv", "value": "u"}, "x / 2")
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-12)


def test_the_papers_coefficients_may_be_fields():
    """Without transport or a kernel, each half is an economy of its own."""
    apart = SMALL | FIXED | {"capital": {"diffusion": 0, "initial": 1.2}}
    apart |= {"pollution": {"diffusion": 0, "kernel": "local", "initial": 0.5, "source": 0.1}}
    keys = [key for key in (*NUMBERS.values(), "pollution.source") if key != "objective.discount"]
    halves = [{key: level + 0.03 * i for i, key in enumerate(keys)} for level in (0.1, 0.2)]
    halves[0]["production.gamma"], halves[1]["production.gamma"] = 2.0, 3.5
    fields = {key: f"where(x < 0.01, {halves[0][key]}, {halves[1][key]}) + 0*t" for key in keys}
    mixed = solve("case3", apart | fields)
    west = mixed.weights @ (mixed.points[:, 0] < 0.01) / 4
    one, other = (solve("case3", apart | half).objective for half in halves)
    assert mixed.objective == pytest.approx(west * one + (1 - west) * other, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pollution.velocity": ["1/x", 0]}, r"pollution.velocity.0 is inf at x = 0.*be finite"),
        ({"pollution.velocity": [float("nan"), 0]}, "pollution.velocity: must be finite"),
        ({"pollution.velocity": 1}, "pollution.velocity has 1 field.*each axis"),
        ({"pollution.velocity": []}, "pollution.velocity must be a field for each axis"),
        ({"pollution.velocity": ["t", 0]}, "pollution.velocity: .*'t'"),
        ({"capital.diffusion": "x"}, "capital.diffusion is -1 at"),
        ({"pollution.boundary": "opne"}, "pollution.boundary: .*Did you mean 'open'"),
        ({"pollution.boundary": 0}, 'pollution.boundary: must be "closed", "open"'),
        ({"pollution.boundary": {"valeu": 0}}, "Did you mean 'value'"),
        ({"pollution.boundary": {"value": 0, "exchange": 1}}, "takes one of"),
        ({"pollution.boundary": [{"on": "x > 0"}]}, "exchange = 0 is open"),
        ({"pollution.boundary": {"value": -1}}, "pollution.boundary.value must be at least 0"),
        ({"pollution.boundary": {"exchange": -1}}, "exchange: must be finite and at least 0"),
        ({"capital.boundary": [{"on": "x < -1", "value": 0}]}, "boundary.0.on selects no edge"),
        (
            {"capital.boundary": [{"value": 1}, {"on": "x < 0", "value": 0}]},
            "boundary.1 selects no",
        ),
        ({"capital.boundary": "open", "domain.periodic": True}, "leaves no border"),
        ({"domain.periodic": ["z"]}, "periodic must be true, or a list of axes: x or y"),
        ({"domain.periodic": 7}, "periodic must be true, false, or"),
        ({"domain": {"outline": "a.json", "periodic": True}}, "this outline has none"),
        ({"domain.periodic": True, "solver.method": "cosine"}, "needs a rectangle with closed"),
        ({"production.gamma": "1 + x"}, "production.gamma is 0 at .* at least 1"),
        (
            {"pollution.decay": "30 * (t > 4)"},
            "too long to keep capital and pollution non-negative",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(pc.InputError, match=message):
        solve("case3", FIXED | changes)


class River(pc.System):
    parameters = {"speed": 0.8, "mixing": "0.3 + 0.1*x"}
    states = {"z": {"initial": "1 + x*y"}}
    controls = {"u": {"bounds": [0, 1], "start": 0.5}}

    def equations(self, z, u, x):
        return pc.Equations(rates={"z": u - z**2}, gains={"g": u - u**2}, costs={"c": x * z**2})

    def transport(self, state, trial, test, speed, mixing):
        flux = ufl.as_vector([speed * trial, 0]) - mixing * ufl.grad(trial)
        return -ufl.dot(flux, ufl.grad(test)) * ufl.dx


class Leaking(River):
    def transport(self, state, trial, test, y):
        return (1 + y) * trial * test * ufl.ds


def test_a_systems_own_form():
    scenario = River().scenario({"domain.cells": 24, "time.step": 0.25, "optimizer.method": "none"})
    assert taylor_orders(scenario) == pytest.approx([2], abs=0.05)
    own = pc.solve(scenario, sensitivities=True, progress=False).summary
    assert not own["notes"] and own["balance"]["z"]["left"] == 0

    class Keyed(River):
        transport = pc.System.transport

    keys = {"states.z": {"diffusion": "0.3 + 0.1*x", "velocity": [0.8, 0]}}
    keyed = pc.solve(
        scenario.replace(keys), model=Keyed, sensitivities=True, progress=False
    ).summary
    assert own["objective"] == pytest.approx(keyed["objective"], rel=2e-3)
    by_speed = keyed["sensitivities"]["states.z.velocity.0"]
    assert own["sensitivities"]["parameters.speed"] == pytest.approx(by_speed, rel=5e-3)


def test_a_form_on_the_border_counts_in_the_balance_and_in_a_checkpoint():
    changes = SMALL | {"optimizer.explore": False, "states.z.diffusion": 0.1}
    facts = pc.solve(Leaking().scenario(changes), output="run", progress=False).summary
    z = facts["balance"]["z"]
    assert z["left"] > 1
    assert z["initial"] + z["added"] - z["removed"] + z["entered"] - z["left"] == pytest.approx(
        z["final"]
    )
    assert any("can take a non-negative state below 0" in note for note in facts["notes"])
    with pytest.raises(pc.InputError, match="the model from Python"):
        pc.solve(River().scenario(changes), output="run", resume=True, progress=False)


@pytest.mark.parametrize(
    ("transport", "message"),
    [
        (lambda self, state, u, v: u * v, "must return None, or a form"),
        (lambda self, state, u, v: v * ufl.dx, "must return None, or a form"),
        (lambda self, state, u, v: (u + 1) * v * ufl.dx, "linear in the trial"),
        (lambda self, state, u, v: ufl.jump(u) * ufl.jump(v) * ufl.dS, "over dx and ds"),
        (lambda self, state, u, v, t: None, "takes 't'.*do not vary in time"),
        (lambda self, u, v: None, "must take the state's name"),
        (lambda self, state, u, v, x: ufl.ln(x) * u * v * ufl.dx, "not finite in some cells"),
    ],
)
def test_mistakes_in_a_form(transport, message):
    model = type("Mine", (River,), {"transport": transport})
    with pytest.raises(pc.InputError, match=f"Mine.transport.*{message}"):
        pc.solve(model().scenario(SMALL), progress=False)


def test_multigrid_steps_in_where_no_factor_fits(monkeypatch):
    changes = FIXED | {"domain.mesh": write_square("a.msh", 40), "time.step": 1}
    expected = solve("case3", changes)
    needed = pc.check(pc.Scenario.load("case3", changes), progress=False)["memory"]
    monkeypatch.setattr(memory, "capacity", lambda _: needed - 1e5)
    found = solve("case3", changes)
    assert (expected.summary["solver"], found.summary["solver"]) == ("dissection", "multigrid")
    assert "too short for a factor" in found.summary["notes"][0]
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)

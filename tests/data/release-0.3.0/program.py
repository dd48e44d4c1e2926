"""A program against what release 0.3.0 added to the interface. It ran there; never edit it."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
from write import FOR_EVER, GOVERNED, HALVES, TINY, Forest

import pollctl_fem as pc

found = {}  # the numbers of fixed policies, which later releases repeat to round-off


def pollctl(*words, status=0):
    done = subprocess.run([sys.executable, "-m", "pollctl_fem", *words], capture_output=True)
    assert done.returncode == status, done
    return done.stdout.decode()


# Fixed policies
fixed = {"optimizer.method": "none"}
policy = {"policy": {"consumption": 0.1, "tax": 0.2, "abatement": 0.3}}
windy = {
    "pollution": {"velocity": [0.3, "0.1*x"], "boundary": "open"},
    "capital.boundary": [{"on": "x < -0.9", "value": 0.7}],
}
scenarios = {
    "governed": pc.Scenario.load("productive", TINY | GOVERNED | policy | fixed),
    "wind": pc.Scenario.load("wind", TINY | policy | windy | fixed),
    "for ever": pc.Scenario.load("lake", FOR_EVER | fixed | {"controls.u.start": 0.1}),
    "forest": Forest().scenario(TINY | fixed | {"controls.cut.start": "0.2 + 0.02*t"}),
}
for name, scenario in scenarios.items():
    result = pc.solve(scenario, sensitivities=True, progress=False)
    assert result.status == "evaluated" and type(result.status) is str
    found[f"{name}: objective and gap"] = [result.objective, result.gap]
    found[f"{name}: sensitivities"] = list(result.summary["sensitivities"].values())
    for state, amounts in result.summary["balance"].items():
        found[f"{name}: balance of {state}"] = list(amounts.values())
        found[f"{name}: costate of {state}"] = result.fields[f"lambda_{state}"] @ result.weights
    for state, matrix in result.social_costs.items():
        found[f"{name}: social costs of {state}"] = matrix.ravel()
    for column, values in result.zones.items():
        found[f"{name}: {column} by zone"] = values.ravel()
    for limit, facts in result.summary.get("limits", {}).items():
        found[f"{name}: limit {limit}"] = [facts["value"], facts["allowance"]]

# The objective as a function
with pc.Functional(pc.Scenario.load("wind", TINY), comm=None, model=None, kernel=None) as objective:
    assert objective.controls == ("c", "tau", "xi") and len(objective.times) == 10
    assert objective.points.shape == (16, 2) and objective.weights.shape == (16,)
    lower, upper = objective.bounds()
    middle = objective.project(policy=objective.start() + 0.7 * upper + lower)
    value, gradient = objective.value_and_gradient(policy=middle)
    assert objective.value(policy=middle.ravel()) == value
    found["functional"] = [value, *np.abs(gradient).sum(axis=(0, 2)), *middle.sum(axis=(0, 2))]

if "--record" in sys.argv:
    lists = {name: [float(number) for number in numbers] for name, numbers in found.items()}
    Path("numbers.json").write_text(json.dumps(lists))
for name, expected in json.loads(Path("numbers.json").read_text()).items():
    assert np.allclose(found[name], expected, rtol=1e-9, atol=1e-11), (name, found[name], expected)

# Results, runs, and the studies of rules and zones
scenario = pc.Scenario.load("productive", TINY | GOVERNED)
result = pc.solve(scenario, start=middle, output="run", progress=False)
assert result.status == "converged" and all(f["met"] for f in result.summary["limits"].values())
assert result.to_dolfinx(name="p", time=1.0).x.array.shape == (16,)
assert result.to_xarray()["price_air"].shape == (11, 16) and len(result.times) == 11
run = pc.load("run")
assert run.social_cost("p").shape == run.fields["p"].shape and set(run.zone) == {0, 1}
assert run.social_costs["p"].shape == (2, 2) and run.zones["tau"].shape == (5, 2)

options = {"resume": False, "comm": None, "model": None, "kernel": None, "progress": False}
costs = pc.cost(scenario, output="cost", **options)
assert costs["cost"] > 0 and set(costs["by_zone"]) == {"west", "east"}
played = pc.game(pc.Scenario.load("productive", TINY | HALVES), output="played", **options)
assert played["nash"]["status"] == played["planner"]["status"] == "converged"
assert math.isclose(
    played["gain"], json.loads(Path("game/game.json").read_text())["gain"], rel_tol=1e-3
)
assert set(played["compensation"]) == set(played["nash"]["could_gain"]) == {"west", "east"}

if "--quick" not in sys.argv:
    run.plot(path="run.png", fields=["p"], times=[1], title="Air", limits={"p": [0, 2]})
    run.export("run.nc", fields=["p"], times=[0, 5], cell_size=0.5)
    assert pc.report("played", output="page", figures=False).name == "report.html"

    # The command
    Path("mine.toml").write_text(scenario.to_toml(), encoding="utf-8")
    assert "[states.P]" in pollctl("init", "lake")
    pollctl("cost", "mine.toml", "-o", "cost", "--resume")
    pollctl("game", "played/planner", "-o", "played", "--resume")
    pollctl("export", "run", "run.gpkg", "--fields", "p,tau", "--times", "0,5")
    pollctl("report", "cost", "--no-figures")

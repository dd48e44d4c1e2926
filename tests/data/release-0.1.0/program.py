"""A program against the whole public interface of release 0.1.0. It ran there; never edit it."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import ufl

import pollctl_fem as pc


def close(found, expected, tolerance=1e-9):
    assert math.isclose(found, expected, rel_tol=tolerance), (found, expected)


def pollctl(*words, status=0):
    done = subprocess.run([sys.executable, "-m", "pollctl_fem", *words], capture_output=True)
    assert done.returncode == status, done
    return done.stdout.decode()


# Scenarios
for preset in ("case0", "case1", "case2", "case3", "productive", "wind", "line"):
    Path("mine.toml").write_text(pc.Scenario.load(preset).to_toml(), encoding="utf-8")
    assert pc.Scenario.load("mine.toml") == pc.Scenario.load(preset)
assert pc.Scenario() == pc.Scenario.load("case3")
scenario = pc.Scenario.load(source="wind", changes={"domain.cells": 4, "time.step": 0.5})
assert scenario.replace(changes={"objective.salvage": None}).objective.salvage == 0
assert (scenario.domain.cells, scenario.policy.saving, scenario.production.gamma) == (
    (4, 4),
    0.6,
    4,
)
assert (scenario.capital.diffusion, scenario.pollution.decay, scenario.output.every) == (1, 0.03, 1)
assert (scenario.optimizer.starts, scenario.solver.method, scenario.time.horizon) == (1, "auto", 5)
assert issubclass(pc.InputError, pc.PollctlError) and issubclass(pc.InputError, ValueError)

# Solving, results and runs
options = {"comm": None, "model": None, "kernel": None, "start": None, "resume": False}
result = pc.solve(scenario, output="run", sensitivities=True, progress=False, **options)
assert result.status == "converged" and result.gap < 1e-4 and result.scenario == scenario
assert list(result.summary["terms"]) == ["consumption", "pollution", "tax", "abatement", "salvage"]
assert len(result.summary["sensitivities"]) == len(result.summary["elasticities"]) == 16
assert (result.summary["model"], result.summary["kernel"]["kind"]) == (None, "tensor-product")
assert {"nodes", "steps", "area", "region_area", "ranks", "solver", "notes"} <= set(result.summary)
assert {"iterations", "sweeps", "seconds", "versions", "projection"} <= set(result.summary)
result.save(folder="copy")
result.plot(path="result.png")
run = pc.load(folder="copy")
assert isinstance(run, pc.Run) and isinstance(result, pc.Result)
assert run.k.shape == run.p.shape == run.lambda_k.shape == run.lambda_p.shape == (11, 25)
assert run.c.shape == run.tau.shape == run.xi.shape == (10, 25)
assert (run.points.shape, run.cells.shape, run.region.sum()) == ((25, 2), (16, 4), 5)
assert list(run.totals) == ["t", "capital", "pollution", "consumption", "tax", "abatement"]
assert list(run.history)[:5] == ["iteration", "objective", "gap", "sweeps", "start"]
close(run.totals["abatement"][3], (run.xi * run.p[:-1])[3] @ run.weights)
assert (run.to_pyvista(time=1.0)["tau"] == result.to_pyvista(time=1.0)["tau"]).all()
for start in (result, run, "run"):
    again = pc.solve(scenario.replace({"optimizer.method": "none"}), start=start, progress=False)
    close(again.objective, result.objective)
close(
    pc.solve(scenario, output="run", resume=True, progress=False).objective, result.objective, 1e-5
)
several = pc.solve(scenario.replace({"optimizer.starts": 2}), progress=False).summary["multistart"]
assert len(several["starts"]) == 2 and several["spread"] >= 0


# Models and kernels
class Mine(pc.Model):
    c = A = costs = 2.0  # a model's own attributes may have any other name

    def production(self, r):
        return self.alpha1 * r**self.gamma / (self.A + self.alpha2 * r**self.gamma)

    def damage(self, p):
        return 1 + self.chi * p + self.delta1 * self.delta2 * self.theta

    def utility(self, c, k):
        return ufl.ln(self.c + c * k)

    def pollution_cost(self, p):
        return self.beta0 * p * (self.costs + self.x * self.y)

    def tax_cost(self, tau, k):
        return self.beta1 * tau**2 * k * ufl.exp(self.rho * self.t)

    def abatement_cost(self, xi, p):
        return self.beta2 * xi**2 * p

    def salvage(self, k):
        return self.sigma * ufl.sqrt(k)


policy = {"consumption": 0.1, "tax": 0.2, "abatement": 0.3}
fixed = scenario.replace({"policy": policy, "optimizer.method": "none"})
separable = pc.Separable(sources=[lambda s: 1 + s[0]], receivers=[lambda r: np.exp(r[1])])
values = [pc.solve(fixed, model=model, progress=False).objective for model in (Mine, Mine())]
for kernel in (separable, lambda s, r: (1 + s[0]) * np.exp(r[1])):
    values.append(pc.solve(fixed, kernel=kernel, progress=False).objective)
expected_values = [-36.89764707006965, -36.89764707006965, -114.55762283900808, -114.55762283900808]
for value, expected in zip(values, expected_values, strict=True):
    close(value, expected, 1e-7)

# Studies
shared = {"comm": None, "model": Mine, "progress": False}
checked = pc.check(scenario, kernel=separable, **shared)
assert checked["passed"] and checked["memory"] > 0
assert list(checked["taylor_orders"]) == ["c", "tau", "xi"]
vary = {"policy.saving": [0.5, 0.7]}
rows = pc.sweep(scenario, vary=vary, output="sweep", ranks_per_point=1, keep_runs=True, **shared)
assert {"policy.saving", "status", "objective", "tax", "gap", "sweeps", "message"} <= set(rows[0])
assert (
    rows[0]["total_consumption"] > rows[1]["total_consumption"] and rows[0]["total_pollution"] > 0
)
assert pc.load(f"sweep/{rows[1]['run']}").summary["model"] == "Mine"
placed = pc.locate(scenario, area=0.3, output="where", min_feature=0, allowed="x < 0.7", **shared)
assert 0 < placed.summary["region_area"] <= 1.2 and placed.summary["locate"]["budget"] == 0.3
study = pc.refine(fixed, output="error", halvings=2, kernel=None, **shared)
assert study["converged"] and study["error"] > 0 and len(study["runs"]) == 5
assert {"order", "error"} <= set(study["space"]) & set(study["time"]) and "extrapolated" in study

if "--quick" not in sys.argv:
    run.plot(path="run.pdf")
    assert pc.report("run", "copy", output="compared").name == "report.html"

    # The command
    Path("mine.toml").write_text(pollctl("init", "wind"), encoding="utf-8")
    small = ("mine.toml", "--set", "domain.cells=4", "--set", "time.step=0.5")
    assert pollctl("--version").startswith("pollctl_fem ") and "sweep" in pollctl("-h")
    pollctl("check", *small)
    pollctl("run", *small, "--output", "cli", "--set", "optimizer.max_iterations=0", status=3)
    pollctl("run", *small, "-o", "cli", "--resume", "--start", "run", "--sensitivities")
    close(json.loads(Path("cli/summary.json").read_text())["objective"], result.objective, 1e-4)
    pollctl("run", *small, "--set", "policy.region=where/region.csv")
    pollctl("report", "cli", "-o", "page")
    grid = ("--vary", "policy.saving=0.5,0.7", "--ranks-per-point", "1", "--keep-runs")
    pollctl("sweep", *small, "-o", "grid", *grid)
    areas = ("--area", "0.2,0.4", "--min-feature", "0", "--allowed", "x < 0.7")
    pollctl("locate", *small, "-o", "curve", *areas)
    pollctl("refine", *small, "-o", "steps", "--halvings", "2")
    pollctl("run", "no such file", status=2)

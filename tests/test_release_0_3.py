"""What release 0.3.0 wrote still opens, and what was written against it still runs."""

import csv
import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT, finish, start, summary

import pollctl_fem as pc

RELEASE = ROOT / "tests/fixtures/release-0.3.0"
WRITER = runpy.run_path(str(RELEASE / "write.py"))
PRODUCTIVE = pc.Scenario.load("productive", WRITER["TINY"])
UNFINISHED = {
    "checkpoint": PRODUCTIVE,
    "limited-checkpoint": PRODUCTIVE.replace(WRITER["GOVERNED"]),
    "own-system": WRITER["Forest"]().scenario(WRITER["TINY"]),
    "for-ever": pc.Scenario.load("lake", WRITER["FOR_EVER"]),
}


@pytest.fixture(autouse=True)
def _folders(_in_scratch_folder):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


@pytest.mark.slow
def test_a_program_against_its_whole_interface_gets_the_same_numbers():
    finish(start(sys.executable, "program.py"))
    assert Path("page/report.html").exists()


@pytest.mark.parametrize("folder", [*UNFINISHED, "governed", "game/nash", "game/planner"])
def test_its_runs_open_whole(folder):
    run, facts = pc.load(folder), summary(folder)
    layout = facts["layout"]
    assert run.summary == facts
    assert {*layout["states"], *layout["controls"], *layout["prices"]} < set(run.fields)
    for state, amounts in facts["balance"].items():
        assert run.fields[state][-1] @ run.weights == pytest.approx(amounts["final"])
    assert list(run.social_costs) == (layout["states"] if "zones" in facts else [])


@pytest.mark.parametrize("folder", ["checkpoint", "governed", "game/nash"])
def test_its_policies_have_the_same_value(folder):
    scenario = pc.Scenario.load(folder, {"optimizer.method": "none"})
    again = pc.solve(scenario, start=folder, progress=False)
    assert again.summary["terms"] == pytest.approx(summary(folder)["terms"], rel=1e-12)


@pytest.mark.parametrize("folder", UNFINISHED)
def test_its_checkpoints_resume(folder):
    scenario = UNFINISHED[folder].replace({"optimizer.explore": False})
    before = pc.load(folder).history["objective"]
    result = pc.solve(scenario, output=folder, resume=True, progress=False)
    assert result.status == "converged"
    assert (pc.load(folder).history["objective"][: len(before)] == before).all()
    assert result.objective == pytest.approx(pc.solve(scenario, progress=False).objective, rel=1e-4)


def test_its_checkpoint_keeps_its_prices():
    before = summary("limited-checkpoint")["limits"]
    scenario = UNFINISHED["limited-checkpoint"].replace({"optimizer.max_iterations": 0})
    held = pc.solve(scenario, output="limited-checkpoint", resume=True, progress=False)
    for name, facts in held.summary["limits"].items():
        assert facts["price"] == pytest.approx(before[name]["price"], rel=1e-9)


def test_its_game_is_resumed():
    before = json.loads(Path("game/game.json").read_text())
    scenario = PRODUCTIVE.replace(WRITER["HALVES"])
    found = pc.game(scenario, output="game", resume=True, progress=False)
    assert found["nash"]["payoffs"] == pytest.approx(before["nash"]["payoffs"], rel=1e-4)


@pytest.mark.slow
def test_its_game_is_drawn():
    assert "west" in pc.report("game", figures=False).read_text()


def test_its_sweep_is_not_solved_again():
    with Path("sweep/sweep.csv").open() as file:
        old = list(csv.DictReader(file))
    rows = pc.sweep(PRODUCTIVE, {"objective.tax_cost": [0.1, 0.3]}, output="sweep", progress=False)
    assert [row["gap"] for row in rows] == [float(row["gap"]) for row in old]
    assert len(list(Path("sweep/points").iterdir())) == 2

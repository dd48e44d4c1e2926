"""What release 0.1.0 wrote still opens, and what was written against it still runs."""

import csv
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT, finish, solve, start, summary

import pollctl_fem as pc

RELEASE = ROOT / "tests/fixtures/release-0.1.0"
WRITER = runpy.run_path(str(RELEASE / "write.py"))
TINY = WRITER["TINY"]


@pytest.fixture(autouse=True)
def _folders(_in_scratch_folder):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


@pytest.mark.slow
def test_a_program_against_its_functions():
    finish(start(sys.executable, "program.py", "--quick"))


@pytest.mark.slow
def test_a_program_against_its_whole_interface():
    finish(start(sys.executable, "program.py"))
    assert Path("page/report.html").exists()


@pytest.mark.parametrize("folder", ["checkpoint", "own-model", "own-kernel", "thinned", "located"])
def test_its_runs_open_whole(folder):
    run = pc.load(folder)
    assert run.summary["objective"] == summary(folder)["objective"]
    assert run.k.shape == run.lambda_p.shape == (len(run.times), 16)
    assert run.tau.shape == (len(run.times) - 1, 16)
    assert run.p[-1] @ run.weights == pytest.approx(run.totals["pollution"][-1])
    assert pc.Scenario.load(folder).domain.cells == (3, 3)


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("checkpoint", {}),
        ("own-model", {"model": WRITER["Concave"]}),
        ("own-kernel", {"kernel": WRITER["plume"]}),
    ],
)
def test_its_checkpoints_resume(folder, options):
    before = pc.load(folder).history["objective"]
    result = solve("productive", TINY, output=folder, resume=True, **options)
    assert result.status == "converged"
    assert (pc.load(folder).history["objective"][:3] == before).all()
    afresh = solve("productive", TINY, **options)
    assert result.objective == pytest.approx(afresh.objective, rel=1e-4)


def test_its_checkpoint_is_refused_to_another_model():
    class Other(pc.Model):
        def utility(self, c, k):
            return 2 * c * k

    with pytest.raises(pc.InputError, match="the model from Python"):
        solve("productive", TINY, output="own-model", resume=True, model=Other)


@pytest.mark.parametrize("folder", ["own-model", "own-kernel"])
def test_its_runs_with_python_are_not_repeated_without(folder):
    with pytest.raises(pc.InputError, match="a model or a kernel from Python"):
        solve(folder)
    options = {"model": WRITER["Concave"]} if folder == "own-model" else {"kernel": WRITER["plume"]}
    same = solve(folder, {"optimizer.method": "none"}, start=folder, **options)
    assert same.objective == pytest.approx(summary(folder)["objective"], rel=1e-12)


@pytest.mark.slow
def test_its_runs_are_drawn_beside_new_ones():
    solve("productive", TINY, output="new")
    assert "tax ends" in pc.report("thinned", "new").read_text()


def test_its_sweep_is_continued():
    with Path("sweep/sweep.csv").open() as file:
        old = list(csv.DictReader(file))
    vary = {"objective.tax_cost": [0.1, 0.3, 0.5]}
    rows = pc.sweep(pc.Scenario.load("productive", TINY), vary, output="sweep", progress=False)
    assert [row["run"] for row in rows[:2]] == [row["run"] for row in old]
    assert [row["gap"] for row in rows[:2]] == [float(row["gap"]) for row in old]
    assert list(rows[0]) == list(old[0])
    assert pc.load(f"sweep/{rows[0]['run']}").summary["objective"] == rows[0]["objective"]
    assert rows[2]["status"] == "converged"


def test_its_located_region_is_reused():
    expected = pytest.approx(summary("located")["objective"], rel=1e-4)
    assert solve("located").objective == expected
    assert solve("productive", TINY | {"policy.region": "located/region.csv"}).objective == expected

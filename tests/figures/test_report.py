import json
import os
import re
import shutil
from pathlib import Path

import pytest
from helpers import SMALL, finish, ruled, saved, solve, start
from PIL import Image

import pollctl_fem as pc

HOSTILE = "<img src=x onerror=alert(1)> $_$"


@pytest.mark.slow
def test_a_report_is_self_contained_and_escapes_names():
    saved("wind", SMALL, HOSTILE, sensitivities=True)
    saved("case3", SMALL | {"domain.cells": [4, 7]}, "plain")
    page = pc.report(HOSTILE, "plain").read_text()
    assert HOSTILE not in page and "&lt;img src=x" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    runs = [pc.load(HOSTILE), pc.load("plain")]
    assert data["fields"]["p"]["overall"] == [
        min(r.p.min() for r in runs),
        max(r.p.max() for r in runs),
    ]
    figures = Path(HOSTILE, "figures")
    assert (figures / "comparison.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open(figures / "animation.gif").n_frames == 21


@pytest.mark.slow
def test_the_report_of_a_cost_states_it_and_goes_with_a_new_run():
    changes = {"domain.cells": 4, "time.step": 0.5, "optimizer.explore": False}
    scenario = pc.Scenario.load("productive", changes | ruled("everywhere", 1.0))
    found = pc.cost(scenario, output="pair", progress=False)
    assert f"limits cost {found['cost']:.4g}," in pc.report("pair").read_text()
    Path("pair/figures/mine.png").write_text("a user's own")
    pc.cost(scenario.replace({"time.horizon": 3}), output="pair", progress=False)
    assert not Path("pair/report.html").exists()
    assert [path.name for path in Path("pair/figures").iterdir()] == ["mine.png"]


@pytest.mark.slow
def test_a_1d_run_gets_space_time_plots():
    saved("line", {"time.step": 0.5, "policy.region": "x > 0"})
    assert "controls against space and time" in pc.report("run").read_text()
    assert Image.open("run/figures/states.png").width > 2000


@pytest.mark.slow
def test_a_report_tells_of_an_infinite_tail():
    changes = {"domain.cells": 2, "time": {"horizon": 5, "step": 0.5}, "payoff.final": 0}
    saved("lake", changes, "finite")
    saved("lake", changes | {"time.infinite": True}, "ever")
    page = pc.report("ever", "finite").read_text()
    assert "<td>the economy settles</td><td>yes</td><td>–</td>" in page


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["productive", "line"])
def test_a_report_shows_zones_prices_and_social_costs(preset):
    changes = {"domain.cells": 8, "time.step": 0.5, "optimizer.explore": False}
    free = saved(preset, changes, "free")
    changes |= {"zones.named": {HOSTILE: "x < 0", "rest": "all"}} | ruled("zones", 1.0)
    changes |= {"limits.a": {"of": "xi*p", "over": "each point", "at_most": "0.4 + t / 10"}}
    run = saved(preset, changes)
    page = pc.report("run").read_text()
    assert HOSTILE not in page and page.count("&lt;img src=x") > 5
    assert f"<td>{run.summary['limits']['a']['price']:.4g}</td>" in page
    assert f"<td>{run.summary['zones']['rest']['payoff']:.7g}</td>" in page
    assert all(f"<h2>{title}" in page for title in ("Who pays for whom", "Social cost"))
    assert "Limits of run" in pc.report("free", "run").read_text() and free.zone is None


def test_a_failed_plot_costs_nothing():
    result = solve("case3", SMALL)
    with pytest.raises(pc.InputError, match=r"\.png"):
        result.plot("picture.doc")
    result.save("run")
    assert pc.load("run").summary["objective"] == result.objective


PROBE = """<script>
const shown = (step) => new Promise((done) => {
  const poll = () => (document.body.dataset.shown === step ? done() : setTimeout(poll, 10));
  poll();
});
const abatement = document.querySelector('[data-field="xi"] canvas').getContext("2d");
const pixel = (x) => [...abatement.getImageData(x, 100, 1, 1).data];
(async () => {
  await shown("0");
  const seen = [pixel(100), pixel(2)];
  slider.value = slider.max;
  slider.dispatchEvent(new Event("input"));
  await shown(slider.max);
  seen.push(pixel(100), document.getElementById("clock").textContent);
  document.title = JSON.stringify(seen);
})();
</script>"""


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("chromium") and "CI" not in os.environ, reason="needs Chromium"
)
def test_the_slider_redraws_the_maps_in_chromium(tmp_path):
    saved("case2", SMALL)
    Path("probe.html").write_text(pc.report("run").read_text().replace("</body>", PROBE))
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    flags += [f"--user-data-dir={tmp_path}/profile", "--virtual-time-budget=20000", "--dump-dom"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    dom = finish(start("chromium", *flags, (tmp_path / "probe.html").as_uri())).stdout
    abating, outside, at_the_end, clock = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert abating == [0, 68, 27, 255]  # the darkest green
    assert outside == at_the_end == [247, 252, 245, 255]
    assert clock == "t = 5"

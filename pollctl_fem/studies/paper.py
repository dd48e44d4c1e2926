"""The paper's figures and concluding remarks, from runs of its cases 0 to 3."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from pollctl_fem.figures import comparisons, style
from pollctl_fem.figures.record import settings
from pollctl_fem.runs.run import Run

Cases = Sequence[Run]
Verdict = tuple[bool, str]
VISIBLE = 0.01  # a relative difference below this would not show in the paper's figures


def draw(cases: Cases, folder: Path) -> None:
    """The paper's nine figures, in its order, as PNG and PDF."""
    figures = {"initial_data": cases[0].plot(fields=("k", "p"), times=[0], title="")}
    figures["regions"] = comparisons.regions(
        {f"case {n} (assumed circle)": cases[n] for n in (1, 2)}
    )
    for n, run in enumerate(cases):
        horizon, title = run.times[-1], f"Case {n}"
        times = [0.05 * horizon, horizon / 2, horizon]
        figures[f"case{n}_states"] = run.plot(fields=("k", "p"), times=times, title=title)
        if n:
            times = [0, horizon / 2, horizon]
            figures[f"case{n}_controls"] = run.plot(
                fields=("c", "tau", "xi"), times=times, title=title
            )
    folder.mkdir(parents=True, exist_ok=True)
    for number, (name, figure) in enumerate(figures.items(), 1):
        for file, data in style.both_formats(f"{number}_{name}", figure).items():
            (folder / file).write_bytes(data)


def remarks(data: Mapping[str, Cases]) -> str:
    """A Markdown table, with a column for each set of data."""
    lines = [["The paper's remark", *data], ["---"] * (len(data) + 1)]
    for remark, test in _REMARKS.items():
        verdicts = (test(cases) for cases in data.values())
        lines.append([remark, *(f"**{'yes' if ok else 'no'}**: {why}" for ok, why in verdicts)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cap(run: Run) -> float:
    return 1 - settings(run)["policy"]["saving"]


def _over_time(run: Run, total: str) -> float:
    return float(run.totals[total][:-1] @ np.diff(run.totals["t"]))


def _capital_falls(cases: Cases) -> Verdict:
    rise = max(np.diff(run.totals["capital"]).max() for run in cases[1:])
    return bool(rise < 0), f"the largest change of ∫k in a step is {rise:+.1e}"


def _consumption_ends_high(cases: Cases) -> Verdict:
    least = min(run.c[-1].min() for run in cases[1:])
    return least > (1 - VISIBLE) * _cap(cases[3]), f"c ≥ {least:.3f} in the last step"


def _tax_and_abatement_end(cases: Cases) -> Verdict:
    most = max(max(run.tau[-1].max(), run.xi[-1].max()) for run in cases[1:])
    return most < VISIBLE * _cap(cases[3]), f"both ≤ {most:.3f} in the last step"


def _saving_binds(cases: Cases) -> Verdict:
    slack = max((_cap(run) - run.c - run.tau)[:, run.region].max() for run in cases[1:])
    return bool(slack < VISIBLE * _cap(cases[3])), f"the slack is at most {abs(slack):.3f}"


def _more_capital(cases: Cases) -> Verdict:
    change = _over_time(cases[2], "capital") / _over_time(cases[1], "capital") - 1
    return change > VISIBLE, f"∫∫k changes by {100 * change:+.2g}%"


def _less_pollution(cases: Cases) -> Verdict:
    change = _over_time(cases[2], "pollution") / _over_time(cases[1], "pollution") - 1
    return change < -VISIBLE, f"∫∫p changes by {100 * change:+.2g}%"


def _capital_dwindles(cases: Cases) -> Verdict:
    left = cases[3].totals["capital"][-1] / cases[3].totals["capital"][0]
    return left < 0.5, f"{left:.0%} is left at T"


def _tax_follows_pollution(cases: Cases) -> Verdict:
    run = cases[3]
    early = run.tau[run.times[:-1] < 0.1 * run.times[-1]].mean(axis=0)
    clean, dirty = np.quantile(run.p[0], [0.25, 0.75])
    far, near = early[run.p[0] <= clean].mean(), early[run.p[0] >= dirty].mean()
    why = f"early τ is {near:.3f} in the dirtiest quarter, {far:.3f} in the cleanest"
    return near > far + VISIBLE * _cap(run), why


_REMARKS: dict[str, Callable[[Cases], Verdict]] = {
    "Capital falls with time": _capital_falls,
    "c is maximal near T": _consumption_ends_high,
    "τ and ξ tend to 0 near T": _tax_and_abatement_end,
    "c + τ = 1 − s in ω": _saving_binds,
    "Case 2 has more capital than case 1": _more_capital,
    "Case 2 has less pollution than case 1": _less_pollution,
    "In case 3, capital dwindles": _capital_dwindles,
    "In case 3, early τ is large near the pollution": _tax_follows_pollution,
}

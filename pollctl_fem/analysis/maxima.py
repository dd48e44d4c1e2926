"""The distinct local maxima of a run, and what sets them apart."""

from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.scenario.layout import Layout
from pollctl_fem.search.basins import DISTINCT, Maximum
from pollctl_fem.search.multistart import Findings

Entry = dict[str, Any]
_NAMED = 3  # how many lesser maxima a note names


def rivals(findings: Findings, layout: Layout, times: Floats, are_cut_off: bool) -> list[Entry]:
    """The lesser maxima, from the highest down. `times` are those of their sketches."""
    if not findings.maxima:
        return []
    best, *others = findings.maxima
    entries: list[Entry] = []
    margin = DISTINCT * best.value.scale
    found = [(other.value.objective, other, are_cut_off) for other in others]
    found += [(value, other, True) for value, other in findings.estimates]
    found.sort(key=lambda item: (not item[1].is_own, -item[0]))  # no twin displaces the start's own
    taken = [best.value.objective]
    for value, other, is_estimate in found:
        if other.is_stationary and min(abs(value - known) for known in taken) > margin:
            taken.append(value)
            entries.append(
                {
                    "objective": value,
                    "estimated": is_estimate,
                    "from_start": other.is_own,
                    "differs": _difference(other, best, layout, times),
                }
            )
    return sorted(entries, key=lambda entry: -entry["objective"])


def note(objective: float, lesser: list[Entry]) -> str:
    """It names the start's own maximum, the next best, and the worst."""
    own = [entry for entry in lesser if entry["from_start"]]
    sentences = [f"{len(lesser) + 1} local maxima were found, and the best is {objective:.7g}"]
    for entry in lesser:
        if entry in [*own, lesser[0], lesser[-1]][:_NAMED]:
            subject = "The starting policy leads to" if entry["from_start"] else "Another is"
            value = (
                f"about {entry['objective']:.4g}"
                if entry["estimated"]
                else f"{entry['objective']:.7g}"
            )
            sentences.append(f"{subject} {value}, where {entry['differs']}")
    return ". ".join(sentences)


def _difference(other: Maximum, best: Maximum, layout: Layout, times: Floats) -> str:
    """A state that dies out in only one of them, or else the one that differs most."""
    theirs, ours = np.abs(other.totals), np.abs(best.totals)
    sizes = np.maximum(theirs, ours).max(axis=0) + 1e-300
    apart = np.abs(other.totals - best.totals) / sizes
    state = int(apart.max(axis=0).argmax())
    step = int(apart[:, state].argmax())
    verb = "is lower" if other.totals[step, state] < best.totals[step, state] else "is higher"
    for index in reversed(range(len(layout.states))):
        for loser, winner, fate in ((theirs, ours, "dies out"), (ours, theirs, "survives")):
            low, high = loser[:, index], winner[:, index]
            is_gone = (low < 0.2 * np.minimum(high, low[0])) & (apart[:, index] > 0.1)
            stays_gone = np.minimum.accumulate((low < 0.2 * low[0])[::-1])[::-1]
            if (candidates := is_gone & stays_gone).any():
                state, step, verb = index, int((apart[:, index] * candidates).argmax()), fate
    name = layout.states[state]
    noun, letter = layout.nouns.get(name, name), layout.letters.get(name, name)
    if apart[step, state] < 0.02:
        return "the states' totals are much the same, but lie elsewhere"
    return (
        f"{noun} {verb}: at t = {times[step]:g}, ∫{letter} is {other.totals[step, state]:.3g} "
        f"against {best.totals[step, state]:.3g}"
    )

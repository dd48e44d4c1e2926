"""The distinct local maxima of a run, and what sets them apart."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.scenario.declaration import Layout
from pollctl_fem.search.multistart import Findings
from pollctl_fem.search.race import DISTINCT, Maximum, height


@dataclass
class Rival:
    """A lesser maximum, as the summary lists it."""

    objective: float
    estimated: bool
    from_start: bool
    differs: str


def rivals(findings: Findings, layout: Layout, times: Floats) -> list[Rival]:
    """From the highest down. `times` are those of their sketches."""
    best, *others = findings.maxima
    found = [(height(other), other, False) for other in others]
    found += [(value, other, True) for value, other in findings.estimates]
    found.sort(key=lambda item: (not item[1].is_own, -item[0]))  # no twin displaces the start's own
    distinct, taken = [], [height(best)]
    for value, other, is_estimate in found:
        apart = min(abs(value - known) for known in taken)
        if other.is_stationary and apart > DISTINCT * best.value.scale:
            taken.append(value)
            difference = _difference(other, best, layout, times)
            distinct.append(Rival(value, is_estimate, other.is_own, difference))
    return sorted(distinct, key=lambda rival: -rival.objective)


def note(objective: float, lesser: list[Rival]) -> str:
    """It names the start's own maximum, the next best, and the worst."""
    sentences = [f"{len(lesser) + 1} local maxima were found, and the best is {objective:.7g}"]
    for rival in lesser:
        if rival.from_start or rival in (lesser[0], lesser[-1]):
            subject = "The starting policy leads to" if rival.from_start else "Another is"
            value = f"about {rival.objective:.4g}" if rival.estimated else f"{rival.objective:.7g}"
            sentences.append(f"{subject} {value}, where {rival.differs}")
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
    name = (layout.states or layout.controls)[state]  # as search/paths.py sketches them
    noun, letter = layout.nouns.get(name, name), layout.letters.get(name, name)
    if apart[step, state] < 0.02:
        return "the states' totals are much the same, but lie elsewhere"
    return (
        f"{noun} {verb}: at t = {times[step]:g}, ∫{letter} is {other.totals[step, state]:.3g} "
        f"against {best.totals[step, state]:.3g}"
    )

"""A run's result in a few plain sentences."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pollctl_fem.errors import listing
from pollctl_fem.figures import scales
from pollctl_fem.figures.courses import Course, course
from pollctl_fem.figures.record import Record, is_thinned, layout_of
from pollctl_fem.optimize.status import FINISHED


def _plain(value: float, digits: int = 3) -> str:
    """As in a sentence: 16,200 and not 1.62e+04."""
    rounded = float(f"{value:.{digits}g}")
    text = f"{rounded:,.12g}" if 1000 <= abs(rounded) < 1e12 else f"{rounded:.{digits}g}"
    return re.sub("^-", "−", text)


def verdict(summary: Mapping[str, Any]) -> str:
    """What the policy is, and what it is worth."""
    value, status = _plain(summary["objective"], 6), summary["status"]
    is_game = any("could_gain" in zone for zone in summary.get("zones", {}).values())
    if status not in FINISHED:
        return (
            f"The search did not converge ({status}), so this policy, worth {value}, is no optimum."
        )
    if status == "evaluated":
        return f"The given policy is worth {value}; it was not optimised."
    if is_game:
        return (
            f"If each zone acts for itself, they reach an equilibrium that is worth {value} in all."
        )
    lesser = len(summary.get("other_maxima", ()))
    others = f" It is the best of {lesser + 1} local maxima." if lesser else ""
    return (
        f"The best policy found is worth {value}, and meets the conditions of an optimum.{others}"
    )


def sentences(run: Record) -> list[str]:
    """The verdict, then the controls, the states, and any limits."""
    layout = layout_of(run)
    found = [verdict(run.summary)]
    if "tail" in run.summary:
        found.append(f"That is for ever; what follows is of the time up to t = {run.times[-1]:g}.")
    if is_thinned(run):
        times = f"{len(run.times) - 1} of {len(run.totals['t']) - 1} time steps"
        found.append(f"The controls were saved at only {times}, and may differ between those.")
        found += [_of_samples(run, name) for name in layout.controls]
    else:
        found += [_of_control(run, name) for name in layout.controls]
    found += [_of_state(run, name) for name in layout.states]
    for name, limit in run.summary.get("limits", {}).items():
        if not limit["met"]:
            found.append(f"The limit {name} is not met.")
        elif limit["price"]:
            found.append(
                f"The limit {name} binds: easing it gains {_plain(limit['price'])} per unit."
            )
        elif limit["price"] is not None:
            found.append(f"The limit {name} does not bind.")
    return found


def _subject(run: Record, name: str, kind: str) -> str:
    layout = layout_of(run)
    label = layout.label(name)
    return label[0].upper() + label[1:] if name in layout.nouns else f"The {kind} {label}"


def _of_samples(run: Record, name: str) -> str:
    one, subject = course(run, name), _subject(run, name, "control")
    low, high = (f"{value:.{one.digits}g}" for value in (one.band[0].min(), one.band[2].max()))
    values = high if one.is_constant else f"between {low} and {high}"
    return f"{subject} is {values}{'' if one.ground.all() else ' in the region'} at those times."


def _of_control(run: Record, name: str) -> str:
    one, subject = course(run, name), _subject(run, name, "control")
    if not one.size:
        trace = np.abs(run.fields[name]).max()
        return f"{subject} is never used" + (
            f" (it stays below {1.05 * trace:.2g})." if trace else "."
        )
    low, mean, high = one.band
    where = "" if one.ground.all() else " in the region"
    if one.is_constant:
        return f"{subject} is {_level(one, mean.mean())}{where} throughout."
    if one.event and layout_of(run).events[name] == "ends":
        before = one.band[:, run.times[: len(mean)] < one.event[0]]
        if before.size and abs(before[1, -1]) <= abs(before[1, 0]):
            before = before[:, :-1]  # it may end within this step
        if before.size and one.is_level(before):
            return f"{subject} is {_level(one, before.mean())}{where}, until it {one.remark}."
    least, most = (0 if abs(v) < scales.NOISE * one.size else v for v in (low.min(), high.max()))
    text = f"{subject} ranges from {_plain(least, one.digits)} to {_plain(most, one.digits)}{where}"
    text += f", with a mean of {_plain(mean.mean(), one.digits)}" if least * most >= 0 else ""
    return f"{text}; it {one.remark}." if one.event else f"{text}."


def _level(one: Course, value: float) -> str:
    assert one.control is not None
    for side, bound in zip(("lower", "upper"), layout_of(one.run).bounds[one.control], strict=True):
        if one.is_level(np.array([value, bound])):
            return f"at its {side} bound of {bound:.{one.digits}g}"
    return f"{value:.{one.digits}g}"


def _of_state(run: Record, name: str) -> str:
    ends = run.fields[name][[0, -1]]
    means = ends @ run.weights / run.weights.sum()
    first, last = np.where(np.abs(means) > 1e-9 * np.abs(ends).max(), means, 0)
    subject = _subject(run, name, "state")
    if _plain(first) == _plain(last) or course(run, name).is_level(np.array([first, last])):
        return f"{subject} ends at the mean that it began with, {_plain(first)}."
    verb = "rises" if last > first else "falls"
    return f"{subject} {verb} from a mean of {_plain(first)} to {_plain(last)}."


def of_cost(found: Mapping[str, Any]) -> list[str]:
    """From cost.json."""
    if any(found[name]["status"] != "converged" for name in ("ruled", "free")):
        return ["What the rules and limits cost is not known, since a run did not converge."]
    if abs(found["cost"]) < 1e-5 * abs(found["free"]["objective"]):
        return ["The rules and limits cost nothing to speak of, against the free optimum."]
    return [f"The rules and limits cost {_plain(found['cost'], 4)}, against the free optimum."]


def of_game(found: Mapping[str, Any]) -> list[str]:
    """From game.json."""
    if any(found[name]["status"] != "converged" for name in ("nash", "planner")):
        return [
            "What cooperation gains is not known, since the game or the planner did not converge."
        ]
    size = sum(map(abs, found["nash"]["payoffs"].values()))
    if abs(found["gain"]) < 1e-5 * size:
        return ["Cooperation gains nothing to speak of, against each zone acting for itself."]
    owed = [
        f"{zone} {_plain(sum_)}"
        for zone, sum_ in found["compensation"].items()
        if sum_ > 1e-5 * size
    ]
    fate = (
        f"So as not to lose by it, some must be paid: {listing(owed, 6)}."
        if owed
        else "No zone loses by it."
    )
    return [
        f"Cooperation gains {_plain(found['gain'], 4)}, against each zone acting for itself.",
        fate,
    ]

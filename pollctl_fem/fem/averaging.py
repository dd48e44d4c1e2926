"""Formulas in t that vary faster than the time step. Collective.

A step reads its data at one instant, and a yearly step would so take a seasonal source for what it
is in January. A formula that is monotone within a step has its mean there between its values at
the step's ends. If it has not, in some step by far or in all of them alike, it is too fast.
"""

import re

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.fields import Fields, Steps
from pollctl_fem.fem.space import Space
from pollctl_fem.scenario.expressions import coordinates, plainly
from pollctl_fem.scenario.settings import Setting

# Primes, so that the midpoint rule is exact for months, weeks, days and hours.
FEW_INSTANTS, _MANY_INSTANTS = 17, 97
_FAR, _ALIKE = 0.1, 0.005  # relative to the largest value, and to the mean one
_MOST_VALUES, _MOST_STEPS = 300_000, 2000  # that are looked at
_ONE_MOMENT = "and each step sees only one moment of it. Shorten the step, or write its mean"


def shares_of_a_step(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def is_too_fast(space: Space, starts: Floats, means: Floats, ends: Floats) -> bool:
    """From arrays (steps, some of this rank's nodes)."""
    with np.errstate(all="ignore"):
        beyond = means - np.clip(means, np.minimum(starts, ends), np.maximum(starts, ends))
    beyond, sizes = (np.nan_to_num(one, posinf=0, neginf=0) for one in (beyond, np.abs(means)))
    if space.largest(np.abs(beyond)) > _FAR * space.largest(sizes):
        return True
    sums = np.array(
        [np.abs(beyond.sum(axis=0)).sum(), sizes.sum(), np.sum(beyond != 0), sizes.size]
    )
    bias, size, count, of_all = space.sum(sums)
    return bool(bias > _ALIKE * size and count > of_all / 3)


def step_values(fields: Fields, setting: Setting, steps: Steps) -> Floats:
    """A parameter's, with a note if its formula is too fast. Each step then takes its mean, unless
    the formula has a test, which may be meant to pick out steps, as t == 3 is."""
    values = fields.in_steps(setting, steps)
    is_formula = isinstance(setting.value, str) and "t" in setting.variables
    if not (is_formula and _is_fast(fields.space, setting, steps)):
        return values
    has_test = bool(re.search("[<>=]", plainly(setting.value)))
    fate = _ONE_MOMENT if has_test else "so each step takes its mean"
    if (note := f"{setting.key} varies faster than time.step, {fate}") not in fields.notes:
        fields.notes.append(note)
    if has_test:
        return values
    values[:] = 0
    for share in shares_of_a_step(_MANY_INSTANTS):
        values += fields.at(setting, steps.times[:-1] + share * steps.dt) / _MANY_INSTANTS
    return values


def _is_fast(space: Space, setting: Setting, steps: Steps) -> bool:
    starts = steps.times[:-1][:: len(steps.times) // _MOST_STEPS + 1, None]
    stride = space.nodes * len(starts) * FEW_INSTANTS // _MOST_VALUES + 1
    points = space.points[space.ids % (space.nodes if setting.is_uniform else stride) == 0]

    def at(share: float) -> Floats:
        return setting.expression(**coordinates(points), t=starts + share * steps.dt)

    means = np.mean([at(share) for share in shares_of_a_step(FEW_INSTANTS)], axis=0)
    return is_too_fast(space, at(0), means, at(1))

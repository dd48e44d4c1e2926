"""The declared bounds of the controls, which may vary in space and time. Collective."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.fem.fields import Steps
from pollctl_fem.fem.reader import Reader
from pollctl_fem.fem.space import Space
from pollctl_fem.scenario.declaration import Declaration


@dataclass(frozen=True)
class Range:
    """The bounds of one control, in the shapes of fem/fields.py. Either may be infinite."""

    lower: Floats
    upper: Floats

    def clipped(self, values: Floats | float) -> Floats:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    @property
    def uses_time(self) -> bool:
        return 2 in (self.lower.ndim, self.upper.ndim)


Ranges = dict[int, Range]  # by the row of each control whose bounds vary


def read_ranges(declaration: Declaration, reader: Reader, steps: Steps) -> Ranges:
    ranges = {}
    for row, control in enumerate(declaration.controls):
        if control.has_varying_bounds:
            sides = [reader.in_steps(side, steps) for side in (control.lower, control.upper)]
            ranges[row] = Range(*sides)
    return ranges


def envelope(declaration: Declaration, ranges: Ranges, space: Space) -> Floats:
    """The least lower and the greatest upper bound of each control: (2, controls, 1)."""
    pairs = [control.numeric_bounds for control in declaration.controls]
    for row, own in ranges.items():
        pairs[row] = -space.largest(-own.lower), space.largest(own.upper)
    return np.array(pairs, dtype=float).reshape(-1, 2).T[..., None].copy()


def require_ordered(
    declaration: Declaration, ranges: Ranges, inside: Floats, space: Space, times: Floats
) -> None:
    for row, own in ranges.items():
        name = declaration.control_names[row]
        if found := _first_above(own.lower, own.upper, inside[row], space, times):
            raise InputError(
                f"controls.{name}: its bounds are crossed: {found}. Keep the lower one below the "
                "upper, as with min(..., ...)."
            )
    for block in declaration.blocks:
        if block.at_most and ranges.keys() & block.rows:
            least = np.zeros(1)
            for row in block.rows:
                lower = (
                    ranges[row].lower if row in ranges else declaration.controls[row].lower.value
                )
                least = least + np.where(inside[row] > 0, lower, 0)
            most = np.array([block.at_most.value])
            if found := _first_above(least, most, np.ones_like(space.weights), space, times):
                raise InputError(
                    f"{block.at_most.key} is below the sum of the controls' lower bounds: {found}. "
                    "Raise it, or lower those."
                )


def _first_above(low: Floats, high: Floats, inside: Floats, space: Space, times: Floats) -> str:
    low, high, counts = np.broadcast_arrays(np.atleast_2d(low), high, inside > 0)
    findings = []
    for step, node in np.argwhere(counts & (low - high > 1e-14 * np.abs(low)))[:1]:
        where = f"{place(space.points[node])}, t = {times[step]:g}"
        text = f"{low[step, node]:.6g} is above {high[step, node]:.6g} at {where}"
        findings.append((step, space.ids[node], text))
    findings = space.comm.allreduce(findings)
    return min(findings)[-1] if findings else ""

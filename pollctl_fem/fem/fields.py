"""A scenario's fields at this rank's nodes."""

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import together
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.values import SPACE_TIME, FieldValue, Points


def nodal_field(
    value: FieldValue, key: str, space: Space, times: Floats, notes: list[str]
) -> Floats:
    """Shape (times, nodes) if the field uses t, and else (nodes,). Adds to `notes` on rank 0."""
    if isinstance(value, float):
        return np.full(len(space.points), value)
    if isinstance(value, str):
        with together(space.comm):
            return _evaluate(Expression(value, SPACE_TIME), key, space.points, times)

    weights = space.gather(space.weights)

    def read() -> Floats:
        from pollctl_fem.geometry.pointdata import from_points, from_samples

        try:
            if isinstance(value, Points):
                field, remarks = from_points(value, space.mesh, weights)
            else:
                field, remarks = from_samples(value, space.mesh)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        notes.extend(remark for remark in remarks if remark not in notes)
        return field

    return space.scatter(read)


def _evaluate(formula: Expression, key: str, points: Floats, times: Floats) -> Floats:
    timed = "t" in formula.uses
    values = np.empty((len(times) if timed else 1, len(points)))
    for row, time in zip(values, times, strict=False):
        row[:] = formula.at(points, t=time)
        if (bad := ~(np.isfinite(row) & (row >= 0))).any():
            node = bad.argmax()
            when = f", t = {time:g}" if timed else ""
            raise InputError(
                f"{key} is {row[node]:.6g} at {place(points[node])}{when}. It must be finite and "
                "at least 0 everywhere; max(..., 0) cuts off a negative part."
            )
    return values if timed else values[0]

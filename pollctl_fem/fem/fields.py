"""A scenario's fields at this rank's nodes."""

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry import functions
from pollctl_fem.parallel import together
from pollctl_fem.scenario.declaration import Setting
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.values import SPACE_TIME, Points


def variables(setting: Setting) -> set[str]:
    """Which of x, y and t the field depends on."""
    if isinstance(setting.value, str):
        return Expression(setting.value, SPACE_TIME).uses
    return set() if isinstance(setting.value, float) else {"x", "y"}


def is_uniform(setting: Setting) -> bool:
    return variables(setting) <= {"t"}


def nodal_field(setting: Setting, space: Space, times: Floats, notes: list[str]) -> Floats:
    """The field, with an axis of times if it uses t, and with one value if it is uniform.

    So its shape is (times, nodes), (nodes,), (times, 1) or (1,). Adds to `notes` on rank 0.
    """
    value = setting.value
    if isinstance(value, float):
        if value < setting.least and not setting.signed:
            raise InputError(f"{setting.key} must be at least {setting.least:g}, not {value:g}.")
        return np.array([value])
    if isinstance(value, str):
        with together(space.comm):
            return _evaluate(setting, space.points, times)

    weights = space.gather(space.weights)

    def read() -> Floats:
        try:
            field, remarks = _whole_field(setting, space, weights)
        except InputError as error:
            raise InputError(f"{setting.key}: {error}") from error.__cause__
        _require_valid(field, setting, space.mesh.points, "")
        notes.extend(remark for remark in remarks if remark not in notes)
        return field

    return space.scatter(read)


def _whole_field(setting: Setting, space: Space, weights: Floats) -> tuple[Floats, list[str]]:
    if isinstance(setting.value, FromPython):
        field, remarks = functions.at_nodes(setting.value, space.mesh)
        return field, [f"{setting.key}: {remark}" for remark in remarks]
    from pollctl_fem.geometry.pointdata import from_points, from_samples

    if isinstance(setting.value, Points):
        return from_points(setting.value, space.mesh, weights, setting.signed)
    return from_samples(setting.value, space.mesh, setting.signed)


def _evaluate(setting: Setting, points: Floats, times: Floats) -> Floats:
    formula = Expression(setting.value, SPACE_TIME)
    timed = "t" in formula.uses
    if is_uniform(setting):
        points = points[:1] if len(points) else np.zeros((1, points.shape[1]))
    values = np.empty((len(times) if timed else 1, len(points)))
    for row, time in zip(values, times, strict=False):
        row[:] = formula.at(points, t=time)
        _require_valid(row, setting, points, f", t = {time:g}" if timed else "")
    return values if timed else values[0]


def _require_valid(values: Floats, setting: Setting, points: Floats, when: str) -> None:
    bad = ~np.isfinite(values)
    if not setting.signed:
        bad |= values < setting.least
    if bad.any():
        node = np.where(np.isfinite(values), values, -np.inf).argmin()  # the worst
        least = f"{setting.least:g}"
        rule = f"finite and at least {least} everywhere; max(..., {least}) cuts off the rest"
        raise InputError(
            f"{setting.key} is {values[node]:.6g} at {place(points[node])}{when}. It must be "
            f"{'finite everywhere' if setting.signed else rule}."
        )

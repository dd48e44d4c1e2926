"""A scenario's fields at this rank's nodes."""

from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry import functions
from pollctl_fem.geometry.filefields import read_field
from pollctl_fem.geometry.filefields.found import Found, along_mesh
from pollctl_fem.parallel import together
from pollctl_fem.scenario.declaration import Setting
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.files import FileField
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.values import SPACE_TIME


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
    return space.scatter(lambda: _whole_field(setting, space, weights, notes).values)


def velocity(settings: Sequence[Setting], space: Space, notes: list[str]) -> list[Floats]:
    """A field for each axis. Two that come from files are turned from their axes to the mesh's."""
    if len(settings) != 2 or not all(isinstance(one.value, FileField) for one in settings):
        return [nodal_field(setting, space, np.zeros(1), notes) for setting in settings]
    weights = space.gather(space.weights)

    def read() -> Floats:
        first, second = (_whole_field(setting, space, weights, notes) for setting in settings)
        key = settings[0].key.rpartition(".")[0]
        components, remarks = along_mesh(key, first, second, space.mesh)
        notes.extend(remarks)
        return components

    return list(space.scatter(read))


def _whole_field(setting: Setting, space: Space, weights: Floats, notes: list[str]) -> Found:
    try:
        if isinstance(setting.value, FromPython):
            values, remarks = functions.at_nodes(setting.value, space.mesh)
            found = Found(values, [f"{setting.key}: {remark}" for remark in remarks])
        else:
            found = read_field(setting.value, space.mesh, weights, setting.signed)
    except InputError as error:
        raise InputError(f"{setting.key}: {error}") from error.__cause__
    _require_valid(found.values, setting, space.mesh.points, "")
    notes.extend(remark for remark in found.notes if remark not in notes)
    return found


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
        rule = f"finite and at least {least} everywhere"
        if isinstance(setting.value, str) and np.isfinite(values[node]):
            rule += f"; max(..., {least}) cuts off the rest"
        raise InputError(
            f"{setting.key} is {values[node]:.6g} at {place(points[node])}{when}. It must be "
            f"{'finite everywhere' if setting.signed else rule}."
        )

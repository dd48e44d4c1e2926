"""Kernels as users give them, checked at every pair of points where they are evaluated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.scenario.expressions import coordinates
from pollctl_fem.scenario.settings import Setting

# φ(sources, receivers), for arrays of points (..., dim) that broadcast against each other.
Values = Callable[[Floats, Floats], Floats]
Factor = Callable[[Floats], Any]


@dataclass(frozen=True)
class Separable:
    """φ = Σ_r a_r(source) b_r(receiver), from lists of the a and the b. It needs no compression.

    Args:
        sources: functions of points as DOLFINx passes them, `x[0]` and `x[1]`, each at least 0.
        receivers: as many again.
    """

    sources: Sequence[Factor]
    receivers: Sequence[Factor]

    def __post_init__(self) -> None:
        lists = (self.sources, self.receivers)
        if any(map(callable, lists)) or not 0 < len(self.sources) == len(self.receivers):
            raise InputError("Separable needs two lists of functions, of one length.")

    def _product(self, source: Floats, receiver: Floats) -> Any:
        pairs = zip(self.sources, self.receivers, strict=True)
        return sum(sends(source) * receives(receiver) for sends, receives in pairs)

    def _factors(self, points: Floats) -> tuple[list[Floats], list[Floats]]:
        def factor(function: Factor, name: str) -> Floats:
            values = _shaped(function(points.T.copy()), (len(points),))
            return _checked(values, name, lambda i: place(points[i]))

        return (
            [factor(f, f"Separable.receivers[{i}]") for i, f in enumerate(self.receivers)],
            [factor(f, f"Separable.sources[{i}]") for i, f in enumerate(self.sources)],
        )


def from_expression(kernel: Setting) -> Values:
    formula, numbers = (
        kernel.expression,
        {name: own.value for name, own in kernel.parameters.items()},
    )
    return _checking(lambda s, r: formula.at(r, **coordinates(s, "s"), **numbers), kernel.key)


def from_callable(function: Callable[[Floats, Floats], Floats], key: str) -> Values:
    """The function gets two arrays of one shape, (dim, pairs)."""
    if not callable(function):
        raise InputError(
            "kernel= takes a function φ(source, receiver) or a Separable. Numbers and expressions "
            f"go in the scenario's {key}."
        )

    def values(sources: Floats, receivers: Floats) -> Floats:
        both = np.broadcast_arrays(sources, receivers)
        flat = [np.moveaxis(side, -1, 0).reshape(side.shape[-1], -1) for side in both]
        return _shaped(function(*flat), flat[0].shape[1:]).reshape(both[0].shape[:-1])

    return _checking(values, "the kernel")


def _shaped(values: Any, shape: tuple[int, ...]) -> Floats:
    if np.shape(values) not in ((), shape):
        raise InputError(
            f"the kernel returned shape {np.shape(values)} for {shape[0]} points. Return one value "
            "per point, from the coordinates x[0] and x[1]."
        )
    return np.broadcast_to(np.asarray(values, dtype=float), shape)


def _checking(values: Values, name: str) -> Values:
    def checked(sources: Floats, receivers: Floats) -> Floats:
        def where(index: Any) -> str:
            source, receiver = (side[index] for side in np.broadcast_arrays(sources, receivers))
            return f"source ({place(source)}) and receiver ({place(receiver)})"

        return _checked(values(sources, receivers), name, where)

    return checked


def _checked(values: Floats, name: str, where: Callable[[Any], str]) -> Floats:
    if values.size and not (values.min() >= 0 and values.max() < np.inf):
        index = np.unravel_index((~np.isfinite(values) | (values < 0)).argmax(), values.shape)
        raise InputError(
            f"{name} is {values[index]:.6g} at {where(index)}. It must be finite and not "
            "negative; cut it off with max, or smooth its singularity."
        )
    return values

"""A value of a model, with the key that sets it and the parameters that it is written in."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.scenario.expressions import CONSTANTS, Expression
from pollctl_fem.scenario.files import FileField, Series

COORDINATES = ("x", "y", "t", "xs", "ys")
NUDGE = 1e-4  # of a number, relative to its value, for a central difference


@dataclass(frozen=True)
class Setting:
    """A formula in numbers alone has their result as its `value`."""

    key: str  # empty if no key does
    value: Any
    signed: bool = True  # whether a field may be negative
    complement: bool = False  # whether the value is 1 − the key's
    least: float = 0.0  # of a field that is not signed
    formula: str | None = None  # as it was written, if it uses parameters
    parameters: Mapping[str, "Setting"] = field(default_factory=dict)  # those that it uses

    def __str__(self) -> str:
        if not self.is_number:
            return self.key
        if not self.key:
            return f"{self.value:.6g}"
        return f"{'1 − ' if self.complement else ''}{self.key} = {self.value:.6g}"

    @property
    def is_number(self) -> bool:
        return isinstance(self.value, float)

    @functools.cached_property
    def expression(self) -> Expression:
        return Expression(self.formula or self.value, [*COORDINATES, *self.parameters])

    @functools.cached_property
    def variables(self) -> set[str]:
        """Which of x, y and t it depends on."""
        if self.is_number:
            return set()
        if isinstance(self.value, str):
            own = self.expression.uses - self.parameters.keys()
            return own.union(*(one.variables for one in self.parameters.values()))
        if isinstance(self.value, Series):
            return {"t"}
        is_timed = isinstance(self.value, FileField) and self.value.varies_in_time
        return {"x", "y", "t"} if is_timed else {"x", "y"}

    @property
    def is_uniform(self) -> bool:
        return self.variables <= {"t"}

    def using(self, parameters: Mapping[str, "Setting"]) -> "Setting":
        """The same, knowing those of these parameters that its formula names."""
        text = self.formula or self.value
        if not isinstance(text, str):
            return self
        names = [name for name in parameters if name not in CONSTANTS]
        uses = Expression(text, [*COORDINATES, *names]).uses
        used = {name: parameters[name] for name in names if name in uses}
        if not used:
            return self
        found = replace(self, value=text, formula=text, parameters=used)
        if uses != used.keys() or not all(one.is_number for one in used.values()):
            return found
        number = float(found.expression(**{name: one.value for name, one in used.items()}))
        if not math.isfinite(number) or (number < self.least and not self.signed):
            wanted = "finite" if self.signed else f"finite and at least {self.least:g}"
            raise InputError(f"{self.key} = {text!r} is {number:g}. It must be {wanted}.")
        return replace(found, value=number)

    def nudges(self) -> Iterator[tuple["Setting", "Setting", "Setting", float]]:
        """For each number that it uses: that parameter, this setting with a slightly higher and a
        slightly lower one, and the difference between those."""
        for name, parameter in self.parameters.items():
            if parameter.is_number:
                step = NUDGE * (abs(parameter.value) or NUDGE)
                down = step if parameter.value or self.signed else 0.0
                high, low = (self._with(name, parameter.value + way) for way in (step, -down))
                yield parameter, high, low, step + down

    def _with(self, name: str, value: float) -> "Setting":
        changed = {**self.parameters, name: replace(self.parameters[name], value=value)}
        return replace(self, signed=True).using(changed)

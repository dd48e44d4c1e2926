"""The keys that say how a state or a spillover moves, in any model."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.basics import NonNegative, Table
from pollctl_fem.scenario.declaration import Border, Spillover, Transport
from pollctl_fem.scenario.objects import refusal
from pollctl_fem.scenario.schema import key
from pollctl_fem.scenario.settings import Setting
from pollctl_fem.scenario.values import PAIRS, Region, SignedSpaceField, SpaceField, written_kernel

VELOCITY = 'v: a field for each axis, as in ["1", "0.2*x"]'
BOUNDARY = '"closed" (the default), "open", { exchange, outside }, { value }, or a list with `on`'
KERNEL = 'φ: a number, "local", a formula in x, y and source xs, ys, or { diffusion, decay, … }'
_KINDS = ("closed", "open")


class Piece(Table):
    """A part of the border. With none of `closed`, `exchange` and `value`, it is open."""

    on: Region | None = None
    closed: bool | None = None
    exchange: SpaceField | None = None
    outside: SignedSpaceField | None = None
    value: SignedSpaceField | None = None

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        is_open = self.exchange is not None or self.outside is not None
        kinds = [self.closed is not None, is_open, self.value is not None]
        if sum(kinds) != 1:
            raise InputError(
                "a border takes one of: value, to hold the state; exchange and outside, where "
                "exchange = 0 is open; or closed = true."
            )
        return self


def _components(value: Any) -> Any:
    """On an interval, the brackets may be left out."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def _boundary(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        if (word := value.strip().lower()) not in _KINDS:
            raise InputError(f"{value!r} is no kind of border. {suggest(value, _KINDS)}")
        return word
    if isinstance(value, dict):
        return Piece.model_validate(value, context=info.context)
    if isinstance(value, list | tuple) and all(isinstance(piece, dict) for piece in value):
        return tuple(Piece.model_validate(piece, context=info.context) for piece in value)
    raise refusal(value, '"closed", "open", a table such as { value = 0 }, or a list of tables')


Velocity = Annotated[
    tuple[SignedSpaceField, ...], BeforeValidator(_components), Field(min_length=1)
]
Boundary = Annotated[str | Piece | tuple[Piece, ...], BeforeValidator(_boundary)]


class Moving(Table):
    """The keys of a steady field. A row of its weather may replace any of them."""

    diffusion: SpaceField | None = key(None, "or a steady field, with this diffusion")
    velocity: Velocity | None = key(None, VELOCITY)
    decay: SpaceField | None = key(None, "its rate of decay: a field")
    boundary: Boundary | None = key(None, BOUNDARY)


class Weather(Moving):
    share: NonNegative


class Steady(Moving):
    """∇·(v r − d ∇r) + decay r = source."""

    weather: Annotated[tuple[Weather, ...], Field(min_length=1)] | None = key(
        None, "rows of a `share` and some of those keys, whose fields are averaged"
    )

    @model_validator(mode="after")
    def _shares_add_up(self) -> Self:
        total = math.fsum(row.share for row in self.weather or ())
        if self.weather and abs(total - 1) > 1e-6:
            raise InputError(
                f"the shares of its weather add up to {total:.7g}, and not to 1. Divide each by "
                "that, or add a row for the rest, such as the calms."
            )
        return self

    @property
    def is_given(self) -> bool:
        return any(getattr(self, name) is not None for name in Steady.model_fields)


def _kernel(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, dict):
        return Steady.model_validate(value, context=info.context)
    return written_kernel(value, info)


Kernel = Annotated[float | str | Steady, BeforeValidator(_kernel)]
Parameters = Mapping[str, Setting]


def declare(
    rows: Mapping[str, Any], signed: bool, parameters: Parameters, has_decay: bool = True
) -> Transport:
    """From some tables by their keys, of which the first to have a value gives it.

    `signed` says whether what moves may be negative.
    """

    def given(name: str) -> tuple[str, Any]:
        for key_of_row, row in rows.items():
            if getattr(row, name) is not None:
                return f"{key_of_row}.{name}", getattr(row, name)
        return "", None

    def setting(own_key: str, value: Any, may_be_negative: bool) -> Setting:
        if value is None:
            return Setting("", 0.0)
        found = Setting(own_key, value, may_be_negative).using(parameters)
        if "t" in found.variables:
            raise InputError(
                f"{own_key} varies in time, which transport and decay cannot. Use its mean, or "
                "put what varies in the rate or the source."
            )
        return found

    def border(own_key: str, piece: Piece) -> Border:
        if piece.closed:
            return Border(own_key, piece.on)
        if piece.value is not None:
            return Border(own_key, piece.on, value=setting(f"{own_key}.value", piece.value, signed))
        exchange = setting(f"{own_key}.exchange", piece.exchange, False)
        outside = setting(f"{own_key}.outside", piece.outside, signed)
        return Border(own_key, piece.on, exchange, outside)

    wind_key, wind = given("velocity")
    velocity = [setting(f"{wind_key}.{i}", part, True) for i, part in enumerate(wind or ())]
    border_key, boundary = given("boundary")
    borders = []
    if isinstance(boundary, tuple):
        borders = [border(f"{border_key}.{i}", piece) for i, piece in enumerate(boundary)]
    elif isinstance(boundary, Piece):
        borders = [border(border_key, boundary)]
    elif boundary == "open":
        borders = [Border(border_key, None, Setting("", 0.0), Setting("", 0.0))]
    diffusion, decay = setting(*given("diffusion"), False), None
    if has_decay and given("decay")[1] is not None:
        decay = setting(*given("decay"), False)
    return Transport(next(iter(rows)), diffusion, tuple(velocity), tuple(borders), decay)


def spillover(
    name: str, key: str, kernel: Any, tolerance: float, parameters: Parameters
) -> Spillover:
    """`kernel` is the value of that key: a number, a formula, or the table of a steady field."""
    if isinstance(kernel, Steady):
        weather = []
        for index, row in enumerate(kernel.weather or ()):
            rows = {f"{key}.weather.{index}": row, key: kernel}
            weather.append((row.share, declare(rows, True, parameters)))
        weather = weather or [(1.0, declare({key: kernel}, True, parameters))]
        return Spillover(name, Setting(key, None), tolerance, tuple(weather))
    setting = Setting(key, kernel, signed=False)
    if kernel != "local":
        setting = setting.using({n: one for n, one in parameters.items() if n not in PAIRS})
    for parameter in setting.parameters.values():
        if not parameter.is_number:
            raise InputError(
                f"{key} uses {parameter.key}, which is a field. A kernel takes parameters that "
                "are numbers; multiply the source, or what is received, by the field."
            )
    return Spillover(name, setting, tolerance)

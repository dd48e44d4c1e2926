"""The keys that say how a state moves, for the paper's states and for declared ones."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.basics import Table
from pollctl_fem.scenario.declaration import Border, Setting, Transport
from pollctl_fem.scenario.objects import refusal
from pollctl_fem.scenario.values import Region, SignedSpaceField, SpaceField

VELOCITY = 'v: a field for each axis, as in ["1", "0.2*x"]'
BOUNDARY = '"closed" (the default), "open", { exchange, outside }, { value }, or a list with `on`'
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


def declare(table: Any, key: str, signed: bool) -> Transport:
    """From the table of a state. `signed` says whether that may be negative."""
    velocity = []
    for axis, component in enumerate(table.velocity or ()):
        velocity.append(Setting(f"{key}.velocity.{axis}", component))
    pieces: dict[str, Piece] = {}
    if isinstance(table.boundary, tuple):
        pieces = {f"{key}.boundary.{i}": piece for i, piece in enumerate(table.boundary)}
    elif isinstance(table.boundary, Piece):
        pieces = {f"{key}.boundary": table.boundary}
    borders = [_border(piece, own_key, signed) for own_key, piece in pieces.items()]
    if table.boundary == "open":
        borders = [Border(f"{key}.boundary", None, Setting("", 0.0), Setting("", 0.0))]
    diffusion = Setting(f"{key}.diffusion", table.diffusion, signed=False)
    return Transport(key, diffusion, tuple(velocity), tuple(borders))


def _border(piece: Piece, key: str, signed: bool) -> Border:
    def setting(name: str, may_be_negative: bool) -> Setting:
        value = getattr(piece, name)
        return (
            Setting("", 0.0) if value is None else Setting(f"{key}.{name}", value, may_be_negative)
        )

    if piece.closed:
        return Border(key, piece.on)
    if piece.value is not None:
        return Border(key, piece.on, value=setting("value", signed))
    return Border(key, piece.on, setting("exchange", False), setting("outside", signed))

"""A table of a scenario, and its numbers."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from pollctl_fem.errors import InputError
from pollctl_fem.scenario.objects import FromPython, refusal


class Table(BaseModel):
    """A table of a scenario file: immutable, and with no keys but its own."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        arbitrary_types_allowed=True,
    )

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A table that another rank sends may be the first of its class in this process. Before
        2.14, pydantic would leave that class without a serializer."""
        type(self).model_rebuild()
        super().__setstate__(state)


def as_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError("must be a number, not true or false.")
    if isinstance(value, FromPython):
        raise refusal(value, "a number")
    return value.replace("−", "-") if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(as_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(as_number), Field(ge=0)]
Count = Annotated[int, BeforeValidator(as_number), Field(ge=1)]
Scalar = str | int | float | bool

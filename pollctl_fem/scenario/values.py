"""The kinds of value that scenario keys take."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.expressions import Expression

SPACE = ("x", "y")
SPACE_TIME = ("x", "y", "t")
PAIRS = ("x", "y", "xs", "ys")


class Table(BaseModel):
    """A table of a scenario file: immutable, and with no keys but its own."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError("must be a number, not true or false.")
    return value.replace("−", "-") if isinstance(value, str) else value


def _located(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    found = folder / path.expanduser()
    if not found.exists():  # a scenario written on Windows
        found = folder / str(path).replace("\\", "/")
    return found.resolve()


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_number), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_number), Field(ge=1)]
File = Annotated[Path, AfterValidator(_located)]
Scalar = str | int | float | bool
Filter = dict[str, Scalar | list[Scalar]]


class CsvField(Table):
    value: str
    scale: NonNegative = 1.0
    background: NonNegative = 0.0
    where: Filter = Field(default_factory=dict)
    encoding: str | None = None
    decimal: Annotated[str, Field(pattern="^[.,]$")] | None = None


class Points(CsvField):
    """Amounts at points, each spread so that it adds value × scale to the field's integral."""

    points: File
    radius: NonNegative = 0.0


class Samples(CsvField):
    """Measurements at points, interpolated between them."""

    samples: File


class Group(Table):
    """The nodes of a physical group of the mesh."""

    group: str | int


class Shape(Table):
    """The nodes within a GeoJSON shape."""

    shape: File
    where: Filter = Field(default_factory=dict)
    crs: str | None = None


class Nodes(Table):
    """The nodes whose nearest row in a CSV file has inside = 1."""

    nodes: File


FieldValue = float | str | Points | Samples
RegionValue = str | Group | Shape | Nodes
TABLES: dict[str, type[Table]] = {
    "points": Points,
    "samples": Samples,
    "group": Group,
    "shape": Shape,
    "nodes": Nodes,
}


def _table(value: dict[str, Any], kinds: tuple[str, ...], info: ValidationInfo) -> Table:
    for kind in kinds:
        if kind in value:
            return TABLES[kind].model_validate(value, context=info.context)
    first = next(iter(value), "")
    raise InputError(f"a table here needs the key {' or '.join(kinds)}. {suggest(first, kinds)}")


def _formula(value: Any, variables: tuple[str, ...]) -> float | str:
    if isinstance(value, str):
        formula = Expression(value, variables)
        if formula.uses:
            return value
        value = float(formula())
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise InputError(f"must be a number, or an expression in {', '.join(variables)} in quotes.")
    if not 0 <= value < 1e308:
        raise InputError(f"must be finite and at least 0, not {value}.")
    return float(value)


def _field(variables: tuple[str, ...]) -> Callable[[Any, ValidationInfo], Any]:
    def read(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            return _table(value, ("points", "samples"), info)
        return _formula(value, variables)

    return read


def _kernel(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() in ("local", "dirac"):
        return "local"
    return _formula(value, PAIRS)


def _region(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        word = value.strip().lower()
        if word in ("all", "none"):
            return word
        if word.endswith((".geojson", ".json", ".csv")):
            value = {"nodes" if word.endswith(".csv") else "shape": value}
        elif not word.isalpha() and Expression(value, SPACE).is_condition:
            return value
    if isinstance(value, dict):
        return _table(value, ("group", "shape", "nodes"), info)
    raise InputError(
        'must be "all", "none", a condition such as "x^2 + y^2 < 0.49", a GeoJSON file, or '
        f'{{ group = "name" }}, not {value!r}.'
    )


SpaceField = Annotated[FieldValue, BeforeValidator(_field(SPACE))]
SpaceTimeField = Annotated[FieldValue, BeforeValidator(_field(SPACE_TIME))]
Kernel = Annotated[float | str, BeforeValidator(_kernel)]
Region = Annotated[RegionValue, BeforeValidator(_region)]

"""Fields, regions and kernels: the keys that take several kinds of value."""

import contextlib
import math
import re
import warnings
from os import PathLike
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo

from pollctl_fem.errors import InputError, listing, suggest
from pollctl_fem.scenario import files
from pollctl_fem.scenario.basics import Table
from pollctl_fem.scenario.expressions import CONSTANTS, Expression
from pollctl_fem.scenario.files import Areas, File, Nodes, Points, Raster, Samples, Series, Shape
from pollctl_fem.scenario.objects import FromPython, is_dolfinx, refusal

SPACE = ("x", "y")
SPACE_TIME = ("x", "y", "t")
PAIRS = ("x", "y", "xs", "ys")


class Group(Table):
    """The nodes of a physical group of the mesh."""

    group: str | int


FieldValue = float | str | Points | Samples | Raster | Areas | Series | FromPython
RegionValue = str | Group | Shape | Nodes | FromPython
TABLES: dict[str, type[Table]] = {
    "points": Points,
    "samples": Samples,
    "raster": Raster,
    "areas": Areas,
    "series": Series,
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


def _from_python(value: Any) -> FromPython | None:
    """An object that a scenario already holds, or the place that a saved scenario keeps for it."""
    if isinstance(value, dict) and list(value) == ["python"]:
        return FromPython(str(value["python"]))
    return value if isinstance(value, FromPython) else None


def _is_function(value: Any) -> bool:
    """Of the coordinates, as DOLFINx's `interpolate` takes it."""
    return callable(value) and not isinstance(value, type)


def plain_number(value: Any, wanted: str) -> float:
    """The value as a float. `wanted` says what else the key would take."""
    single = getattr(value, "shape", ()) == ()
    if isinstance(value, bool) or not (single and hasattr(value, "__float__")):
        raise refusal(value, wanted)
    if not abs(value) < 1e308:
        raise InputError(f"must be finite, not {value}.")
    return float(value)


def with_parameters(
    variables: tuple[str, ...], value: Any, info: ValidationInfo
) -> tuple[str, ...]:
    """Those, and the scenario's parameters. Here `e` and `pi` stay what they are in mathematics."""
    names = (info.context or {}).get("parameters", ())
    for name in CONSTANTS.keys() & names:
        if isinstance(value, str) and re.search(rf"(?<![\w.]){name}\b", value):
            doubt = f"in {value!r}, {name} is the constant. To use parameters.{name}, rename it"
            warnings.warn(doubt, stacklevel=2)
    return (*variables, *(name for name in names if name not in CONSTANTS))


def _formula(value: Any, variables: tuple[str, ...], signed: bool, others: str) -> float | str:
    if isinstance(value, str):
        formula = Expression(value, variables)
        if formula.uses:
            return value
        value = float(formula())
    wanted = f"a number, or an expression in {listing(variables) or 'parameters'} in quotes{others}"
    number = plain_number(value, wanted)
    if number < 0 and not signed:
        raise InputError(f"must be finite and at least 0, not {value}.")
    return number


def _read_field(value: Any, variables: tuple[str, ...], signed: bool, info: ValidationInfo) -> Any:
    if held := _from_python(value):
        return held
    if isinstance(value, dict):
        return _table(value, files.FIELD_FILES, info)
    if _is_function(value):
        return FromPython.of(value)
    others = "; from Python also a function f(x) or a DOLFINx Function"
    return _formula(value, variables, signed, others)


def _field(variables: tuple[str, ...], signed: bool) -> BeforeValidator:
    def read(value: Any, info: ValidationInfo) -> Any:
        return _read_field(value, with_parameters(variables, value, info), signed, info)

    return BeforeValidator(read)


def _parameter(value: Any, info: ValidationInfo) -> Any:
    return _read_field(value, SPACE_TIME, True, info)


def _bound(value: Any, info: ValidationInfo) -> Any:
    """A field, or an infinite number."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
        if not math.isfinite(number):
            return number
    return _read_field(value, with_parameters(SPACE_TIME, value, info), True, info)


def number_or_formula(*variables: str) -> BeforeValidator:
    """For a key that takes no file, and no object of Python."""

    def read(value: Any, info: ValidationInfo) -> float | str:
        return _formula(value, with_parameters(variables, value, info), True, "")

    return BeforeValidator(read)


def _mesh(value: Any) -> Any:
    if (held := _from_python(value)) and not is_dolfinx(held.value, "Function"):
        return held
    if is_dolfinx(value, "Mesh"):
        return FromPython("a DOLFINx mesh", value)
    if not isinstance(value, str | PathLike):
        raise refusal(value, "a file's name in quotes; from Python also a dolfinx.mesh.Mesh")
    return value


def _needed(value: Any) -> FromPython:
    if held := _from_python(value):
        return held
    raise refusal(value, 'a name, as in { python = "Mine" }; pass the object itself to solve')


def written_kernel(value: Any, info: ValidationInfo) -> float | str:
    if isinstance(value, str) and value.strip().lower() in ("local", "dirac"):
        return "local"
    variables = with_parameters(PAIRS, value, info)
    return _formula(value, variables, False, "; pass a function as kernel=")


def _region(value: Any, info: ValidationInfo) -> Any:
    if held := _from_python(value):
        return held
    if _is_function(value):
        return FromPython.of(value)
    if isinstance(value, str):
        word = value.strip().lower()
        if word in ("all", "none"):
            return word
        if word.endswith((*files.SHAPE_ENDINGS, ".csv")):
            value = {"nodes" if word.endswith(".csv") else "shape": value}
        elif not word.isalpha() and Expression(value, SPACE).is_condition:
            return value
    if isinstance(value, dict):
        return _table(value, ("group", "shape", "nodes"), info)
    raise InputError(
        'must be "all", "none", a condition such as "x^2 + y^2 < 0.49", a file of shapes, or '
        f'{{ group = "name" }}, not {value!r:.60}.'
    )


SpaceField = Annotated[FieldValue, _field(SPACE, signed=False)]
SpaceTimeField = Annotated[FieldValue, _field(SPACE_TIME, signed=False)]
SignedSpaceField = Annotated[FieldValue, _field(SPACE, signed=True)]
SignedSpaceTimeField = Annotated[FieldValue, _field(SPACE_TIME, signed=True)]
MeshSource = Annotated[File | FromPython, BeforeValidator(_mesh)]
Needed = Annotated[FromPython, BeforeValidator(_needed)]
Parameter = Annotated[FieldValue, BeforeValidator(_parameter)]
Bound = Annotated[Annotated[float, Field(allow_inf_nan=True)] | FieldValue, BeforeValidator(_bound)]
Region = Annotated[RegionValue, BeforeValidator(_region)]

"""Turn pydantic's findings into sentences that name the key and the remedy."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from pollctl_fem.errors import suggest
from pollctl_fem.scenario.documents import NESTED
from pollctl_fem.scenario.transport import Piece, Steady, Weather
from pollctl_fem.scenario.values import TABLES

Tables = Mapping[str, type[BaseModel]]

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_SHAPES = {
    "rectangle": "[[x0, y0], [x1, y1]], with finite numbers",
    "interval": "[x0, x1], with finite numbers",
    "bounds": "[lower, upper], each a number or a field",
    "during": "[from, to], with finite numbers",
    "join": 'the polygons\' property and the table\'s column, as in ["NUTS_ID", "geo"]',
    "coordinates": 'the names of columns, east first, as in ["Easting", "Northing"]',
    "missing": "a list of the numbers or texts that stand for no value, as in [-999]",
    "velocity": 'a field for each axis, as in ["1", "0.2*x"]',
    "weather": "a list of tables, each with a share, as in [{ share = 1, velocity = [2, 0] }]",
    "periodic": 'true, false, or a list of axes such as ["x"]',
}
_MEMBER_OF_UNION = re.compile(r"str|int|float|bool|.*\[.*\]")  # pydantic adds these to a key


def explain(error: ValidationError, root: type[BaseModel], wider: Tables) -> str:
    """`wider` has the tables that may hold more keys than `root` says."""
    tables = {}
    for name, field in root.model_fields.items():
        if table := _table_in(field.annotation):
            tables[name] = table
    tables |= wider
    sections = [*root.model_fields, "extends"]
    sentences = [_sentence(finding, tables, sections) for finding in error.errors()[:5]]
    return "\n".join(dict.fromkeys(sentences))


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return None if annotation in TABLES.values() else annotation
    for part in get_args(annotation):
        if table := _table_in(part):
            return table
    return None


def _sentence(finding: Any, tables: Tables, sections: list[str]) -> str:
    kind, given = finding["type"], repr(finding["input"])[:60]
    path = [part for part in finding["loc"] if isinstance(part, str)]
    if kind == "extra_forbidden":
        return f"unknown key {'.'.join(path)!r}. {_nearest(path, tables, sections)}"
    while len(path) > 2 and _MEMBER_OF_UNION.fullmatch(path[-1]):
        path.pop()
    key = ".".join(path)
    if kind == "value_error":
        message = str(finding["ctx"]["error"])
        return f"{key}: {message}" if key else message
    if path and path[-1] in _SHAPES:
        return f"{key} must be {_SHAPES[path[-1]]}."
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "model_type" and path[0] in NESTED:
        return f"{key} must be a table. Write [{path[0]}.NAME] above the keys of each."
    if kind in ("model_type", "dict_type"):
        return f"{key} must be a table. Write [{key}] above its keys."
    if kind == "tuple_type":
        return f"{key} must be a list in square brackets, not {given}."
    if kind.startswith(("greater_than", "less_than")):
        return f"{key} must be {_range(path, tables, finding['ctx'])}, not {given}."
    demand = finding["msg"].replace("Input should", "must").partition(", unable")[0]
    return f"{key} {demand}, not {given}."


def _depth(path: list[str]) -> int:
    """How many parts of the path name its table."""
    return 2 if path[0] in NESTED else 1


def _range(path: list[str], tables: Tables, broken: dict[str, Any]) -> str:
    """All of a key's bounds, where pydantic names only the broken one."""
    bounds: dict[str, float] = {}
    if path[0] in tables:
        for rule in tables[path[0]].model_fields[path[_depth(path)]].metadata:
            bounds |= {name: getattr(rule, name) for name in _BOUNDS if hasattr(rule, name)}
    return " and ".join(f"{_BOUNDS[name]} {bound:g}" for name, bound in (bounds | broken).items())


def _nearest(path: list[str], tables: Tables, sections: list[str]) -> str:
    *parents, word = path
    if parents[-1:] == ["boundary"]:
        return suggest(word, Piece.model_fields)
    if parents[-1:] in (["weather"], ["kernel"]) and len(parents) > _depth(path):
        return suggest(word, (Weather if parents[-1] == "weather" else Steady).model_fields)
    if len(parents) > _depth(path):  # inside a field or a region
        keys: list[str] = []
        for inner in TABLES.values():
            keys += inner.model_fields
        if word in keys:
            kinds = [kind for kind, inner in TABLES.items() if word in inner.model_fields]
            return f"It goes with {' or '.join(kinds)} alone. Remove it."
        return suggest(word, keys)
    own = list(tables[parents[0]].model_fields) if parents else sections
    homes = []
    for name, table in tables.items():
        if word in table.model_fields and name not in NESTED and path[0] not in NESTED:
            homes.append(f"{name}.{word}")
    if homes and not difflib.get_close_matches(word, own, cutoff=0.8):
        return f"Did you mean {' or '.join(map(repr, homes))}?"
    if nearest := difflib.get_close_matches(word.lower(), own, n=1):
        return f"Did you mean {'.'.join([*parents, nearest[0]])!r}?"
    return f"Choose from: {', '.join(own)}."

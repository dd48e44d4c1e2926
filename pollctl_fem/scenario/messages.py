"""Turn pydantic's findings into sentences that name the key and the remedy."""

import difflib
from typing import Any

from pydantic import BaseModel, ValidationError

from pollctl_fem.errors import suggest
from pollctl_fem.scenario.values import TABLES

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_SHAPES = {"rectangle": "[[x0, y0], [x1, y1]]", "interval": "[x0, x1]"}


def explain(error: ValidationError, root: type[BaseModel]) -> str:
    tables: dict[str, Any] = {name: field.annotation for name, field in root.model_fields.items()}
    return "\n".join(dict.fromkeys(_sentence(finding, tables) for finding in error.errors()[:5]))


def _sentence(finding: Any, tables: dict[str, Any]) -> str:
    path = [part for part in finding["loc"] if isinstance(part, str)][:3]
    key, kind, given = ".".join(path), finding["type"], repr(finding["input"])[:60]
    if kind == "extra_forbidden":
        return f"unknown key {key!r}. {_nearest(path, tables)}"
    if kind == "value_error":
        message = str(finding["ctx"]["error"])
        return f"{key}: {message}" if key else message
    if path and path[-1] in _SHAPES:
        return f"{key} must be {_SHAPES[path[-1]]}, with finite numbers."
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "model_type":
        return f"{key} must be a table. Write [{key}] above its keys."
    if kind.startswith(("greater_than", "less_than")):
        return f"{key} must be {_range(path, tables, finding['ctx'])}, not {given}."
    demand = finding["msg"].replace("Input should", "must").partition(", unable")[0]
    return f"{key} {demand}, not {given}."


def _range(path: list[str], tables: dict[str, Any], broken: dict[str, Any]) -> str:
    """All of a key's bounds, where pydantic names only the broken one."""
    rules = tables[path[0]].model_fields[path[1]].metadata
    bounds = {
        name: getattr(rule, name) for rule in rules for name in _BOUNDS if hasattr(rule, name)
    }
    return " and ".join(f"{_BOUNDS[name]} {bound:g}" for name, bound in (bounds | broken).items())


def _nearest(path: list[str], tables: dict[str, Any]) -> str:
    *parents, word = path
    if len(parents) == 2:
        return suggest(word, [key for table in TABLES.values() for key in table.model_fields])
    own = list(tables[parents[0]].model_fields) if parents else [*tables, "extends"]
    homes = [f"{name}.{word}" for name, table in tables.items() if word in table.model_fields]
    if homes and not difflib.get_close_matches(word, own, cutoff=0.8):
        return f"Did you mean {' or '.join(map(repr, homes))}?"
    prefix = f"{parents[0]}." if parents else ""
    if nearest := difflib.get_close_matches(word.lower(), own, n=1):
        return f"Did you mean {prefix + nearest[0]!r}?"
    return f"Choose from: {', '.join(own)}."

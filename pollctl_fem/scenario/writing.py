"""Write a scenario as commented TOML."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from pollctl_fem.scenario.objects import FromPython

NameFile = Callable[[Path], str]


def document(scenario: BaseModel) -> dict[str, Any]:
    return scenario.model_dump(exclude_none=True)


def to_toml(scenario: BaseModel, name_file: NameFile = str) -> str:
    """Every key with its meaning; `name_file` decides how each input file is written."""
    lines = []
    for name, values in document(scenario).items():
        table = getattr(scenario, name)
        if not values:
            continue
        if isinstance(table, BaseModel):
            lines += _table(name, type(table), values, name_file)
        elif name in ("parameters", "definitions"):
            entries = [_entry(key, value, name_file) for key, value in values.items()]
            lines += [f"[{name}]", *entries, ""]
        else:
            for key, inner in table.items():
                lines += _table(f"{name}.{_key(key)}", type(inner), values[key], name_file)
    return "\n".join(lines)


def blank(heading: str, table: type[BaseModel]) -> str:
    """A table that a scenario may add, as comments."""
    fields = _in_order(table)
    lines = [f"{f'# {key} =':<35} # {field.description}" for key, field in fields]
    return "\n".join(["", f"# [{heading}]", *lines, ""])


def _table(
    heading: str, table: type[BaseModel], values: dict[str, Any], name_file: NameFile
) -> list[str]:
    lines = [f"[{heading}]"]
    for key, field in _in_order(table):
        if key in values:
            lines.append(f"{_entry(key, values[key], name_file):<35} # {field.description}")
        elif heading != "needs":
            lines.append(f"{f'# {key} =':<35} # {field.description}")
    return [*lines, ""]


def _in_order(table: type[BaseModel]) -> list[tuple[str, Any]]:
    """Its keys, with what it is first, and what it is called last."""
    ranks = {"source": -2, "kernel": -1, "label": 1, "unit": 1}
    return sorted(
        table.model_fields.items(),
        key=lambda item: ranks.get(item[0], 0) if "label" in table.model_fields else 0,
    )


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).rpartition(" = ")[0]


def _entry(key: str, value: Any, name_file: NameFile) -> str:
    return f"{_key(key)} = {_inline(value, name_file)}"


def _inline(value: Any, name_file: NameFile) -> str:
    """One line of TOML: tomli_w escapes the scalars, but would spread the rest over several."""
    if isinstance(value, FromPython):
        value = {"python": value.name}
    if isinstance(value, dict):
        entries = [_entry(key, item, name_file) for key, item in value.items()]
        return f"{{ {', '.join(entries)} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_inline(item, name_file) for item in value)}]"
    scalar = name_file(value) if isinstance(value, Path) else value
    return tomli_w.dumps({"v": scalar}).removeprefix("v = ").removesuffix("\n")

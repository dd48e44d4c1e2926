"""Write a scenario as commented TOML."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel


def document(scenario: BaseModel) -> dict[str, Any]:
    return scenario.model_dump(exclude_none=True)


def to_toml(scenario: BaseModel, name_file: Callable[[Path], str] = str) -> str:
    """Every key with its meaning; `name_file` decides how each input file is written."""
    lines = []
    for name, values in document(scenario).items():
        lines.append(f"[{name}]")
        for key, field in type(getattr(scenario, name)).model_fields.items():
            entry = f"{key} = {_inline(values[key], name_file)}" if key in values else f"# {key} ="
            lines.append(f"{entry:<35} # {field.description}")
        lines.append("")
    return "\n".join(lines)


def _inline(value: Any, name_file: Callable[[Path], str]) -> str:
    """One line of TOML: tomli_w escapes the scalars, but would spread the rest over several."""
    if isinstance(value, dict):
        pairs = (
            f"{tomli_w.dumps({key: 0}).rpartition(' = ')[0]} = {_inline(item, name_file)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_inline(item, name_file) for item in value)}]"
    scalar = name_file(value) if isinstance(value, Path) else value
    return tomli_w.dumps({"v": scalar}).removeprefix("v = ").removesuffix("\n")

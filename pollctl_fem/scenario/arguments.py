"""Scenario values as they are typed on a command line."""

from collections.abc import Callable
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.scenario import nesting


def read_value(text: str) -> Any:
    """TOML, or else a plain string."""
    try:
        return nesting.parse_toml(f"value = {text}", f"the value {text:.40}…")["value"]
    except InputError:
        raise
    except ValueError:
        return text.strip()


def read_values(text: str) -> list[Any]:
    """Values between the commas that stand outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for letter in text:
        if quote:
            quote = "" if letter == quote else quote
        elif letter in "\"'":
            quote = letter
        else:
            depth += (letter in "([{") - (letter in ")]}")
            if letter == "," and depth == 0:
                parts.append("")
                continue
        parts[-1] += letter
    return [read_value(part) for part in parts if part.strip()]


def read_assignments(items: list[str], read: Callable[[str], Any]) -> dict[str, Any]:
    assignments = {}
    for item in items:
        key, equals, text = item.partition("=")
        if not equals:
            raise InputError(f"{item!r} has no value. Write table.key=value, as in time.step=0.1.")
        if read is read_values and key.strip() in assignments:
            raise InputError(f"{key.strip()} is varied twice. List all its values at once.")
        assignments[key.strip()] = read(text)
    return assignments

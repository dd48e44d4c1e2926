"""Scenario files as nested dictionaries: reading, `extends`, and changes by dotted key."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.schema import DOMAIN_KEYS
from pollctl_fem.scenario.text import read_text

Document = dict[str, Any]

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}
_FILE_KEYS = ("mesh", "outline", "points", "samples", "shape", "nodes")
_TYPOGRAPHY = str.maketrans("“”„‘’−\u00a0\u202f", '"""\'\'-  ', "\u200b")


def read(source: str | PathLike[str], folder: Path = Path(), *chain: Path) -> Document:
    """The file or preset `source`, over all that it extends, with absolute paths."""
    path = _find(source, folder, chain)
    if path in chain:
        cycle = " → ".join(link.name for link in (*chain, path))
        raise InputError(f"`extends` runs in a cycle: {cycle}. Remove one of them.")
    if len(chain) > 50:
        raise InputError(f"{path}: `extends` goes over 50 files deep. Merge some of them.")
    document = _parse(path)
    _anchor_paths(document, path.parent)
    parent = document.pop("extends", None)
    if parent is None:
        return document
    if not isinstance(parent, str):
        raise InputError(f"{path}: `extends` must be one preset or file name, in quotes.")
    merged = read(parent, path.parent, *chain, path)
    for name, table in document.items():
        if isinstance(table, dict):
            _update(merged, name, table)
        else:
            merged[name] = table
    return merged


def change(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy of `document` with other values. None restores a key's default."""
    changed = copy.deepcopy(document)
    tables: dict[str, Document] = {}
    for dotted, value in changes.items():
        name, *keys = dotted.split(".")
        if not keys:
            if not isinstance(value, dict):
                raise InputError(f"{dotted!r} needs its table: write table.key, as in time.step.")
            tables.setdefault(name, {}).update(copy.deepcopy(value))
            continue
        place = tables.setdefault(name, {})
        if len(keys) > 1 and isinstance(changed.get(name), dict):
            place.setdefault(keys[0], changed[name].get(keys[0]))
        for key in keys[:-1]:
            if not isinstance(place.get(key), dict):
                place[key] = {}
            place = place[key]
        place[keys[-1]] = copy.deepcopy(value)
    for name, table in tables.items():
        _update(changed, name, table)
    return changed


def flatten(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every value, with its dotted key."""
    for key, value in document.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _find(source: str | PathLike[str], folder: Path, chain: tuple[Path, ...]) -> Path:
    if isinstance(source, str) and source in PRESETS:
        return PRESETS[source]
    path = folder / Path(source).expanduser()
    if os.path.isfile(path / "scenario.toml"):  # noqa: PTH113  (Path's raises on a long name)
        path /= "scenario.toml"
    if not os.path.exists(path):  # noqa: PTH110
        origin = f"{chain[-1]} extends {str(source)!r}, but " if chain else ""
        raise InputError(
            f"{origin}{path} is neither a file nor a preset. {suggest(str(source), PRESETS)}"
        )
    return path.resolve()


def _parse(path: Path) -> Document:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem = str(error)
    try:  # word processors curl quotes and lengthen minus signs
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except (ValueError, RecursionError):
        found = re.search(r"line (\d+)", problem)
        line = text.split("\n")[int(found[1]) - 1].strip()[:80] if found else ""
        raise InputError(
            f"{path} is not valid TOML: {problem}: {line!r}. Write each key once, expressions in "
            "quotes, decimals as 0.5, and paths with /."
        ) from None


def _anchor_paths(document: Document, folder: Path) -> None:
    """Make paths absolute while we still know which file they came from."""
    for key, value in document.items():
        if isinstance(value, dict) and key not in ("where", "options"):
            _anchor_paths(value, folder)
        elif isinstance(value, str) and (
            key in _FILE_KEYS or (key == "region" and value.lower().endswith(("json", ".csv")))
        ):
            document[key] = str(folder / Path(value).expanduser())


def _update(document: Document, name: str, table: Document) -> None:
    """Lay `table` over the one of that name. Another kind of domain drops the former's keys."""
    former = document.get(name)
    former = former if isinstance(former, dict) else {}
    if name == "domain":
        kind = next((kind for kind in DOMAIN_KEYS if kind in former), "rectangle")
        if kind not in table and any(other in table for other in DOMAIN_KEYS):
            former = {}
    document[name] = {key: value for key, value in (former | table).items() if value is not None}

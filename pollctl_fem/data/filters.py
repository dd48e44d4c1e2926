"""`where` filters, which pick rows of a table and features of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.text import comparable


def select(records: Sequence[Mapping[str, Any]], where: Mapping[str, Any], path: Path) -> list[int]:
    """The indices of the records that have, for every key of `where`, one of its values."""
    chosen = list(range(len(records)))
    for key, wanted in where.items():
        name = _property(records, key, path, "filter")
        found = {i: records[i].get(name) for i in chosen}
        values = wanted if isinstance(wanted, list) else [wanted]
        present = set(map(comparable, found.values()))
        for value in values or [""]:
            if comparable(value) not in present:
                hint = suggest(str(value), map(str, found.values()))
                if not str(value).isascii():
                    hint += " If accents are garbled, save the file as UTF-8."
                raise InputError(f"{path}: nothing has {key} = {value!r}. {hint}")
        accepted = set(map(comparable, values))
        chosen = [i for i in chosen if comparable(found[i]) in accepted]
    return chosen


def names(
    records: Sequence[Mapping[str, Any]], chosen: Sequence[int], key: str, path: Path
) -> list[str]:
    """The value of a property in each of the chosen records, as text."""
    name, found = _property(records, key, path, "name the zones"), []
    for index in chosen:
        value = records[index].get(name)
        if value is None or not str(value).strip():
            raise InputError(
                f"{path}: feature {index + 1} has no {key}. Give it one, or leave it out with "
                "`where`."
            )
        is_whole = isinstance(value, float) and value.is_integer()
        found.append(str(int(value) if is_whole else value).strip())
    return found


def _property(records: Sequence[Mapping[str, Any]], key: str, path: Path, purpose: str) -> str:
    """The key as the file spells it."""
    spellings = {comparable(name): name for record in records for name in record}
    if comparable(key) not in spellings:
        hint = suggest(key, spellings.values())
        raise InputError(f"{path} has no {key!r} to {purpose} by. {hint}")
    return key if any(key in record for record in records) else spellings[comparable(key)]

"""`where` filters, which pick rows of a table and features of a map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario.text import comparable


def select(records: Sequence[Mapping[str, Any]], where: Mapping[str, Any], path: Path) -> list[int]:
    """The indices of the records that have, for every key of `where`, one of its values."""
    chosen = list(range(len(records)))
    names = {comparable(name): name for record in records for name in record}
    for key, wanted in where.items():
        if comparable(key) not in names:
            raise InputError(f"{path} has no {key!r} to filter by. {suggest(key, names.values())}")
        name = key if any(key in record for record in records) else names[comparable(key)]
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

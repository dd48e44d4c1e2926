"""A layer of features, whatever the format of its file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pollctl_fem.data import filters
from pollctl_fem.errors import InputError, listing


@dataclass(frozen=True)
class Layer:
    """Its properties and polygons are read when they are asked for."""

    path: Path
    count: int
    names: list[str]  # of the properties
    values: Callable[[str], list[Any]]  # of one of them, for each feature, with None for none
    polygons: Callable[[Sequence[int]], list[list[Any]]]  # of some features, as they were drawn
    crs: str | None  # as the file declares it
    lacks_crs: bool = False  # the format should declare one, and this file does not
    notes: list[str] = field(default_factory=list)

    def column(self, name: str, purpose: str) -> list[Any]:
        return self.values(filters.require(name, self.names, self.path, purpose))

    def select(self, where: Mapping[str, Any]) -> Sequence[int]:
        return filters.select(
            self.count, lambda k: self.column(k, "to filter by"), where, self.path
        )


def pick(names: Sequence[str], wanted: str | None, path: Path) -> str:
    """The layer to read, of those that hold polygons."""
    if wanted is not None:
        return filters.require(wanted, names, path, "among its layers of polygons")
    if not names:
        raise InputError(
            f"{path} holds no polygons. Give a file of regions, not of lines or points."
        )
    if len(names) > 1:
        raise InputError(f"{path} has several layers. Pick one with `layer`: {listing(names)}.")
    return names[0]

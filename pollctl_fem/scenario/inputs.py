"""The files that a scenario reads, kept so that a run can be repeated and recognised."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pollctl_fem.scenario import documents, writing
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.scenario.schema import Needs
from pollctl_fem.scenario.text import read_bytes


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    names: dict[Path, str]  # the place of each file's copy in a run folder
    copies: dict[str, bytes]

    def to_toml(self, needs: Needs) -> str:
        """The scenario, reading the copies, and saying what else it `needs`."""
        scenario = self.scenario.model_copy(update={"needs": needs})
        text = writing.to_toml(scenario, self.names.__getitem__)
        if needs.model or needs.kernel or objects(scenario):
            text = "# This run had its own model, kernel or data: repeat it from Python.\n\n" + text
        return text

    def identity(self) -> dict[str, Any]:
        """Every key's value, with files as digests, and without Python's objects."""
        identity = {}
        for key, value in _values(self.scenario):
            if isinstance(value, Path):
                identity[key] = "a file of digest " + self.names[value].split("/")[1]
            elif not (isinstance(value, FromPython) or key.startswith("needs.")):
                identity[key] = value
        return identity


def collect(scenario: Scenario) -> Inputs:
    names: dict[Path, str] = {}
    copies: dict[str, bytes] = {}
    for path in {value for _, value in _values(scenario) if isinstance(value, Path)}:
        files = dict(_with_companions(path))
        folder = f"inputs/{hashlib.sha256(b''.join(files.values())).hexdigest()[:12]}"
        names[path] = f"{folder}/{path.name}"
        copies |= {f"{folder}/{name}": data for name, data in files.items()}
    return Inputs(scenario, names, copies)


def objects(scenario: Scenario) -> dict[str, FromPython]:
    """The fields, regions and mesh that come from Python, by their keys."""
    found = {}
    for key, value in _values(scenario):
        if isinstance(value, FromPython) and not key.startswith("needs."):
            found[key] = value
    return found


def _values(scenario: Scenario) -> Iterator[tuple[str, Any]]:
    return documents.flatten(writing.document(scenario))


def _with_companions(path: Path) -> Iterator[tuple[str, bytes]]:
    """The file, and for XDMF the HDF5 files that it refers to, which move next to it."""
    data = read_bytes(path)
    try:
        root = ElementTree.fromstring(data) if b"<Xdmf" in data[:4096] else None
    except ElementTree.ParseError:  # the mesh reader reports this
        root = None
    if root is not None:
        for item in root.iterfind(".//DataItem[@Format='HDF']"):
            name, _, dataset = (item.text or "").strip().rpartition(":")
            yield Path(name).name, read_bytes(path.parent / name)
            if os.sep in name:
                item.text = f"{Path(name).name}:{dataset}"
                data = ElementTree.tostring(root)
    yield path.name, data

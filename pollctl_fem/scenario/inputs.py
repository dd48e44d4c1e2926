"""The files that a scenario reads, kept so that a run can be repeated and recognised."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pollctl_fem.scenario import documents, writing
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.scenario.text import read_bytes


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    names: dict[Path, str]  # the place of each file's copy in a run folder
    copies: dict[str, bytes]

    def to_toml(self) -> str:
        """The scenario, reading the copies."""
        return writing.to_toml(self.scenario, self.names.__getitem__)

    def identity(self) -> dict[str, Any]:
        """Every key's value, with files as fingerprints of their content."""
        return {
            key: "a file of digest " + self.names[value].split("/")[1]
            if isinstance(value, Path)
            else value
            for key, value in _values(self.scenario)
        }


def collect(scenario: Scenario) -> Inputs:
    names: dict[Path, str] = {}
    copies: dict[str, bytes] = {}
    for path in {value for _, value in _values(scenario) if isinstance(value, Path)}:
        files = dict(_with_companions(path))
        folder = f"inputs/{hashlib.sha256(b''.join(files.values())).hexdigest()[:12]}"
        names[path] = f"{folder}/{path.name}"
        copies |= {f"{folder}/{name}": data for name, data in files.items()}
    return Inputs(scenario, names, copies)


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

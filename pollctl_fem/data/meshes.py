"""Gmsh and XDMF files through meshio, past the things that it refuses."""

import contextlib
import io
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock
from xml.etree import ElementTree

import meshio
import numpy as np

from pollctl_fem import libraries
from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.errors import InputError
from pollctl_fem.scenario.text import read_bytes

Groups = dict[str, list[Integers]]  # blocks of cells, by the name and by the number of their tag


@dataclass
class Content:
    """What a file holds, before any check."""

    points: Floats
    blocks: list[Any]  # meshio's cell blocks, of any dimension
    groups: Groups  # the 2D cells of each physical group
    edge_groups: Groups = field(default_factory=dict)  # and the lines of each physical curve


def read_content(path: Path) -> Content:
    data = read_bytes(path)
    is_gmsh = b"$MeshFormat" in data[:4096]
    if not is_gmsh and b"<Xdmf" not in data[:4096]:
        raise InputError(f"{path} is neither a Gmsh nor an XDMF mesh. Save it as Gmsh 4.1.")
    if is_gmsh and b"$EndElements" not in data:
        raise InputError(f"{path} ends before its last cell. Copy or export it again.")
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return _gmsh(path) if is_gmsh else _xdmf(path)
    except Exception as error:  # meshio lets every kind through
        raise InputError(
            f"{path} cannot be read ({type(error).__name__}: {str(error)[:200]}). "
            "Export it again, as Gmsh 2.2 or 4.1 or as XDMF."
        ) from None


def _gmsh(path: Path) -> Content:
    def unchecked(points: Floats, cells: list[Any], **data: Any) -> Any:
        return SimpleNamespace(points=points, cells=cells, **data)

    def noting(*arguments: Any) -> Any:
        entities = read_entities(*arguments)
        numbers_of.update({dim: entities[0][dim] for dim in (1, 2)})
        return entities

    # Of a 4.1 file, meshio keeps only the first physical group of each surface, and rejects it
    # if some surfaces have none.
    numbers_of: dict[int, dict[int, list[int]]] = {1: {}, 2: {}}
    read_entities = meshio.gmsh._gmsh41._read_entities
    with mock.patch.multiple(meshio.gmsh._gmsh41, Mesh=unchecked, _read_entities=noting):
        mesh = meshio.gmsh.read(path)
    surfaces, curves = (_physical(mesh, dim, numbers_of[dim]) for dim in (2, 1))
    return Content(mesh.points, mesh.cells, surfaces, curves)


def _physical(mesh: Any, dim: int, numbers_of: dict[int, list[int]]) -> Groups:
    """The groups of one dimension. `numbers_of` has those of each entity of a 4.1 file."""
    groups: Groups = {}
    if numbers_of:
        for entity, cells in _numbered(mesh.cells, mesh.cell_data["gmsh:geometrical"], dim).items():
            for number in numbers_of.get(int(entity), []):
                groups.setdefault(str(abs(number)), []).extend(cells)
    elif len(tags := mesh.cell_data.get("gmsh:physical", [])) == len(mesh.cells):
        groups = _numbered(mesh.cells, tags, dim)
    for name, (number, own_dim) in mesh.field_data.items():
        if own_dim == dim and str(number) in groups:
            groups[name] = groups[str(number)]
    return groups


def _xdmf(path: Path) -> Content:
    """meshio reads files of one grid, and DOLFINx writes its tags as further grids."""
    libraries.h5py()
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if any(
        len(part.findall("Grid")) > 1 for part in root.iterfind(".//*[@CollectionType='Spatial']")
    ):
        raise ValueError("it is a collection of pieces, which must be merged into one grid")
    for topology in root.iterfind(".//Topology[@TopologyType='PolyLine']"):
        topology.set("TopologyType", "Polyline")  # meshio does not know DOLFINx's spelling
    geometry = next(root.iter("Geometry"))
    reader = meshio.xdmf.main.XdmfReader(path)
    read = reader.read_xdmf2 if root.get("Version", "3").startswith("2") else reader.read_xdmf3
    meshes: list[Any] = []
    for grid in grids:
        tags = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
        if tags or not meshes:
            alone = ElementTree.Element("Xdmf")
            ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid").extend(
                [*grid.findall("Topology"), geometry, *tags]
            )
            meshes.append(read(alone))
    content = Content(meshes[0].points, meshes[0].cells, {})
    for mesh in meshes:
        for name, values in mesh.cell_data.items():
            if name != "gmsh:geometrical" and all(np.all(v == np.round(v)) for v in values):
                content.groups = _numbered(mesh.cells, values, 2) | content.groups
                content.edge_groups = _numbered(mesh.cells, values, 1) | content.edge_groups
    return content


def _numbered(blocks: list[Any], tags: list[Any], dim: int) -> Groups:
    groups = defaultdict(list)
    for block, numbers in zip(blocks, tags, strict=True):
        if block.dim == dim and numbers.size == len(block.data):
            for number in np.unique(numbers):
                groups[str(int(number))].append(block.data[numbers.ravel() == number])
    return dict(groups)

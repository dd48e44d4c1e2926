"""Meshes in XDMF. meshio reads files of one grid, and DOLFINx writes its tags as further grids."""

import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np

from pollctl_fem.data import filters
from pollctl_fem.data.meshes import Content, Groups, numbered
from pollctl_fem.errors import InputError, listing, reason

# By the start of a topology's name: the name that meshio knows, and the number of corners.
_CELLS = {
    "polyvertex": ("Polyvertex", 1),
    "polyline": ("Polyline", 2),
    "edge": ("Polyline", 2),
    "tri": ("Triangle", 3),
    "quad": ("Quadrilateral", 4),
}
_NO_TAGS = ("gmsh:geometrical", "vtkOriginalCellIds", "vtkGhostType", "vtkGhostCells")


@dataclass(frozen=True)
class _Tags:
    """An array of whole numbers on the cells of one dimension."""

    name: str
    is_integer: bool  # by its type, and not only by its values
    groups: Groups


def read_xdmf(path: Path, tags: Sequence[str] | None) -> Content:
    """`tags` names the arrays that hold the groups, if the user did."""
    notes: list[str] = []
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            meshes = _grids(path, notes)
    except InputError:
        raise
    except Exception as error:  # meshio lets every kind through
        raise InputError(
            f"{path} is XDMF that cannot be read{reason(error)}. Keep its data files beside it, "
            "or convert it to Gmsh's format."
        ) from None
    content = Content(meshes[0].points, meshes[0].cells, {}, notes=notes)
    arrays = {dim: _tags(meshes, dim) for dim in (2, 1)}
    names = [one.name for own in arrays.values() for one in own]
    chosen = [filters.require(name, names, path, "among its arrays of tags") for name in tags or ()]
    content.groups, content.edge_groups = (_groups(arrays[d], chosen, d, content) for d in (2, 1))
    return content


def _grids(path: Path, notes: list[str]) -> list[Any]:
    """The first grid, and each later one that has values on its cells."""
    root = ElementTree.parse(path).getroot()
    for collection in root.iterfind(".//*[@CollectionType='Spatial']"):
        if len(collection.findall("Grid")) > 1:
            raise InputError(f"{path} is a collection of pieces. Merge them into one grid.")
    for series in root.iterfind(".//*[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    for item in root.iterfind(".//DataItem[@Format='Binary']"):  # meshio would seek it elsewhere
        item.text = str(path.parent / (item.text or "").strip())
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = list(root.iter("Geometry"))
    if not grids or not geometries:
        raise InputError(f"{path} holds no mesh. Write the mesh into it, not the values alone.")
    if len(sources := {"".join(one.itertext()).strip() for one in geometries}) > 1:
        notes.append(f"it holds {len(sources)} meshes, of which the first is read")
        other = next(i for i, g in enumerate(grids[1:], 1) if g.find("Geometry") is not None)
        grids = grids[:other]
    reader = meshio.xdmf.main.XdmfReader(path)
    read = reader.read_xdmf2 if root.get("Version", "3").startswith("2") else reader.read_xdmf3
    meshes: list[Any] = []
    for grid in grids:
        values = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
        if values or not meshes:
            topology, alone = grid.findall("Topology")[0], Element("Xdmf")
            corners = _respell(topology)
            holder = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
            holder.extend([topology, geometries[0], *values])
            meshes.append(mesh := read(alone))
            for block in mesh.cells if corners else ():
                if block.data.shape[1] > corners and len(meshes) == 1:
                    notes.append("higher-order cells were reduced to their corners")
                block.data = block.data[:, :corners]
    return meshes


def _respell(topology: Element) -> int | None:
    """Name the cells as meshio does those of first order. Returns the number of their corners."""
    key = "TopologyType" if "TopologyType" in topology.attrib else "Type"
    for start, (name, corners) in _CELLS.items():
        if topology.get(key, "").lower().startswith(start):
            topology.set(key, name)
            return corners
    return None


def _tags(meshes: list[Any], dim: int) -> list[_Tags]:
    found = []
    for mesh in meshes:
        for name, values in mesh.cell_data.items():
            are_whole = all((np.isfinite(v) & (v == np.round(v))).all() for v in values)
            if name not in _NO_TAGS and are_whole and (own := numbered(mesh.cells, values, dim)):
                found.append(_Tags(name, values[0].dtype.kind in "iu", own))
    return found


def _groups(arrays: list[_Tags], chosen: list[str], dim: int, content: Content) -> Groups:
    """Of the chosen arrays, or else of those of integers. A disputed number is left out."""
    named = [one for one in arrays if one.name in chosen]
    used = named or [one for one in arrays if one.is_integer] or arrays
    if not named and len(used) < len(arrays):
        others = listing(one.name for one in arrays if not one.is_integer)
        content.notes.append(
            f"its groups are the numbers in {listing(one.name for one in used)}, and not in "
            f"{others}; domain.tags picks another array"
        )
    groups: Groups = {}
    disputed = set()
    for one in used:
        for number, cells in one.groups.items():
            first = groups.setdefault(number, cells)
            if len(first) != len(cells) or not all(map(np.array_equal, first, cells)):
                disputed.add(number)
    if disputed:
        content.doubts[dim] = (
            f"the arrays {listing(one.name for one in used)} give one number to different cells. "
            "Name the one that holds the groups, with domain.tags."
        )
    return {number: cells for number, cells in groups.items() if number not in disputed}

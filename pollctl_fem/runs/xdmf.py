"""The XDMF index of results.h5.

It is a plain temporal collection that repeats the references to the mesh at each time. With
`xi:include`, as DOLFINx writes it, ParaView shows a copy of the mesh per field and PyVista crashes.
meshio reads a series only if its version is 3. Only one of these readers can take a row of a
dataset, so the values of a stacked field stand in the index itself.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from pollctl_fem.arrays import Floats
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.runs import store

_TOPOLOGIES = {1: "Polyvertex", 2: "Polyline", 3: "Triangle", 4: "Quadrilateral"}
_HEAD = """<?xml version='1.0' encoding='utf-8'?>
<Xdmf Version="3.0">
  <Domain>
    <Grid Name="results" GridType="Collection" CollectionType="Temporal">
"""
_GRID = """      <Grid Name="mesh" GridType="Uniform">
        <Time Value="{time}" />
{parts}      </Grid>
"""
_PART = """        <{tag} {attributes}>
          {item}
        </{tag}>
"""
_ITEM = '<DataItem Dimensions="{shape}" {kind} Format="HDF">results.h5:/{dataset}</DataItem>'
_INLINE = '<DataItem Dimensions="{nodes}" {kind} Format="XML">{values}</DataItem>'
_TAIL = "    </Grid>\n  </Domain>\n</Xdmf>"
_FLOATS, _INTEGERS = 'NumberType="Float" Precision="8"', 'NumberType="Int" Precision="4"'


def index(
    data: Path, mesh: Mesh, times: Floats, fields: list[str], static: list[str]
) -> Iterator[str]:
    """The text, one time at a time. `data` is where results.h5 is now."""
    nodes, (cells, corners) = len(mesh.points), mesh.cells.shape
    topology = f'TopologyType="{_TOPOLOGIES[corners]}" NumberOfElements="{cells}"'
    topology += f' NodesPerElement="{corners}"'
    of_mesh = _part("Topology", topology, _item(f"{cells} {corners}", "cells", _INTEGERS))
    of_mesh += _part("Geometry", 'GeometryType="XYZ"', _item(f"{nodes} 3", "points"))
    steady = "".join(_attribute(name, _item(nodes, name)) for name in static)

    is_stacked, varying = store.is_stacked(len(times), nodes), ""
    for place, field in enumerate(fields):  # with blanks to fill in; no name holds a brace
        item = _item(nodes, f"{store.place_of(field)}/{{row}}")
        if is_stacked:
            item = _INLINE.format(nodes=nodes, kind=_FLOATS, values=f"{{{place}}}")
        varying += _attribute(field, item)
    grid = _GRID.format(time="{time:.12g}", parts=of_mesh + varying + steady)

    yield _HEAD
    values = _as_text(data, fields, len(times)) if is_stacked else itertools.repeat(())
    for row, (time, own) in enumerate(zip(times.tolist(), values, strict=False)):
        yield grid.format(*own, row=row, time=time)
    yield _TAIL


def _as_text(data: Path, fields: list[str], times: int) -> Iterator[tuple[str, ...]]:
    with store.reading(data) as file:
        for first in range(0, times, 1000):
            columns = []
            for field in fields:
                rows = store.read_rows(file, field, first, first + 1000).tolist()
                columns.append([" ".join(map(repr, row)) for row in rows])
            yield from zip(*columns, strict=True)


def _attribute(name: str, item: str) -> str:
    return _part("Attribute", f'Name={quoteattr(name)} AttributeType="Scalar" Center="Node"', item)


def _part(tag: str, attributes: str, item: str) -> str:
    return _PART.format(tag=tag, attributes=attributes, item=item)


def _item(shape: object, dataset: str, kind: str = _FLOATS) -> str:
    return _ITEM.format(shape=shape, kind=kind, dataset=escape(dataset))

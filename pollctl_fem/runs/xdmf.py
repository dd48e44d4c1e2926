"""The XDMF index of results.h5.

It is a plain temporal collection that repeats the references to the mesh at each time. With
`xi:include`, as DOLFINx writes it, ParaView shows a copy of the mesh per field and PyVista crashes.
meshio reads a series only if its version is 3.
"""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from pollctl_fem.arrays import Floats
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.runs import store

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Quadrilateral"}


def index(mesh: Mesh, times: Floats, fields: list[str], static: list[str]) -> bytes:
    nodes, (cells, corners) = len(mesh.points), mesh.cells.shape
    root = Element("Xdmf", Version="3.0")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="results",
        GridType="Collection",
        CollectionType="Temporal",
    )
    for i, time in enumerate(times):
        grid = SubElement(series, "Grid", Name="mesh", GridType="Uniform")
        SubElement(grid, "Time", Value=f"{time:.12g}")
        topology = SubElement(
            grid,
            "Topology",
            TopologyType=_TOPOLOGIES[corners],
            NumberOfElements=str(cells),
            NodesPerElement=str(corners),
        )
        _data(topology, "cells", f"{cells} {corners}", "Int", "4")
        _data(SubElement(grid, "Geometry", GeometryType="XYZ"), "points", f"{nodes} 3")
        datasets = {name: store.dataset(name, i) for name in fields}
        for name, dataset in (datasets | {name: name for name in static}).items():
            attribute = SubElement(
                grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            _data(attribute, dataset, str(nodes))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _data(parent: Element, dataset: str, shape: str, kind: str = "Float", size: str = "8") -> None:
    item = SubElement(
        parent, "DataItem", Dimensions=shape, NumberType=kind, Precision=size, Format="HDF"
    )
    item.text = f"results.h5:/{dataset}"

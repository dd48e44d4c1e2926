"""A program that does a task of Gmsh's, with arguments on standard input, and saves arrays."""

import json
import sys
from typing import Any

import gmsh
import numpy as np

_KINDS = {"Point": "vertex", "Line": "line", "Triangle": "triangle", "Quadrilateral": "quad"}


def mesh(polygons: list[list[list[list[float]]]], size: float, method: str) -> dict[str, Any]:
    """Mesh some polygons."""
    gmsh.option.setNumber("Geometry.AutoCoherence", 0)  # parts that touch stay apart
    geo = gmsh.model.geo
    for rings in polygons:
        corners = dict.fromkeys((x, y) for ring in rings for x, y in ring)
        tags = {corner: geo.addPoint(*corner, 0) for corner in corners}
        loops = []
        for ring in rings:
            ends = [tags[x, y] for x, y in ring]
            lines = [geo.addLine(a, b) for a, b in zip(ends, ends[1:] + ends[:1], strict=True)]
            loops.append(geo.addCurveLoop(lines))
        geo.addPlaneSurface(loops)
    geo.synchronize()

    quadrilaterals = method != "triangles"
    options = {
        "Mesh.MeshSizeExtendFromBoundary": 0,
        "Mesh.MeshSizeFromPoints": 0,
        # Subdividing halves the size, and leaves quadrilaterals only.
        "Mesh.MeshSizeMax": 2 * size if quadrilaterals else size,
        "Mesh.SubdivisionAlgorithm": quadrilaterals,
        "Mesh.RecombineAll": method == "paired",
        "Mesh.RecombinationAlgorithm": 0,
        "Mesh.Smoothing": 5,
    }
    for name, value in options.items():
        gmsh.option.setNumber(name, float(value))
    gmsh.model.mesh.generate(2)

    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(numbers.max()) + 1, 2))
    points[numbers] = coordinates.reshape(-1, 3)[:, :2]
    nodes = gmsh.model.mesh.getElementsByType(3 if quadrilaterals else 2)[1]
    used, cells = np.unique(nodes, return_inverse=True)
    return {"points": points[used], "cells": cells.reshape(-1, 3 + quadrilaterals)}


def read(path: str) -> dict[str, Any]:
    """The nodes of a file in the order of their numbers, and its cells with their corners alone."""
    gmsh.merge(path)
    model = gmsh.model
    numbers, coordinates, _ = model.mesh.getNodes()
    numbers, first = np.unique(numbers, return_index=True)
    arrays: dict[str, Any] = {"points": coordinates.reshape(-1, 3)[first]}
    kinds: list[str] = []
    blocks_of: dict[tuple[int, int], list[int]] = {}
    partitions, is_curved = set(), False
    for dim, tag in model.getEntities():
        for code, _, nodes in zip(*model.mesh.getElements(dim, tag), strict=True):
            name, _, order, count, _, corners = model.mesh.getElementProperties(code)
            cells = np.searchsorted(numbers, nodes).reshape(-1, count)[:, :corners]
            arrays[f"block {len(kinds)}"] = cells
            blocks_of.setdefault((dim, tag), []).append(len(kinds))
            kinds.append(_KINDS.get(name.split()[0], "tetra"))
            if dim == 2:
                is_curved |= bool(order > 1)
                partitions.update(model.getPartitions(dim, tag))
    by_number, by_name = [], []
    for dim, number in model.getPhysicalGroups():
        entities = model.getEntitiesForPhysicalGroup(dim, number)
        members = []
        for tag in entities:
            members += blocks_of.get((dim, abs(tag)), [])
        by_number.append((dim, str(abs(number)), members))
        if name := model.getPhysicalName(dim, number):
            by_name.append((dim, name, members))
    listed = {
        "kinds": kinds,
        "groups": by_number + by_name,
        "is_curved": is_curved,
        "absent_partitions": 0 < len(partitions) < model.getNumberOfPartitions(),
    }
    return arrays | {"listed": json.dumps(listed)}


if __name__ == "__main__":
    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    task: Any = {"mesh": mesh, "read": read}[sys.argv[1]]
    np.savez(sys.argv[2], **task(**json.load(sys.stdin)))
    gmsh.finalize()

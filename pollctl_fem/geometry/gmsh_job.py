"""A program that meshes the polygons on its standard input, and saves the mesh to its argument."""

import json
import sys

import gmsh
import numpy as np


def main(polygons: list[list[list[list[float]]]], size: float, method: str) -> None:
    gmsh.initialize([], False)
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
        "General.Terminal": 0,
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
    np.savez(sys.argv[1], points=points[used], cells=cells.reshape(-1, 3 + quadrilaterals))
    gmsh.finalize()


if __name__ == "__main__":
    main(**json.load(sys.stdin))

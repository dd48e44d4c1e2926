"""A run as the objects of other libraries."""

import json
from typing import Any

import numpy as np

from pollctl_fem.figures.record import Record, attributes, frame, layout_of

_CELL_TYPES = {1: "VERTEX", 2: "LINE", 3: "TRIANGLE", 4: "QUAD"}


def to_pyvista(run: Record, time: float) -> Any:
    import pyvista

    points = np.pad(run.points, ((0, 0), (0, 3 - run.points.shape[1])))
    cell_type = pyvista.CellType[_CELL_TYPES[run.cells.shape[1]]]
    mesh = pyvista.UnstructuredGrid({cell_type: run.cells}, points)
    index = int(np.abs(run.times - time).argmin())
    for name in run.fields:
        mesh.point_data[name] = frame(run, name, index).copy()
    mesh.point_data["region"] = run.region.astype(float)
    if run.zone is not None:
        mesh.point_data["zone"] = run.zone.copy()
    mesh.field_data["time"] = [run.times[index]]
    if (layout := layout_of(run)).has_words:  # VTK keeps only ASCII
        mesh.field_data["labels"] = [json.dumps({name: layout.title(name) for name in run.fields})]
    return mesh


def to_xarray(run: Record) -> Any:
    import xarray

    variables = {}
    for name in run.fields:
        frames = [frame(run, name, index) for index in range(len(run.times))]
        variables[name] = (("time", "node"), np.array(frames), attributes(run, name))
    of_nodes = dict(zip("xy", run.points.T, strict=False))
    of_nodes |= {"weights": run.weights, "region": run.region}
    if run.zone is not None:
        of_nodes["zone"] = np.array(list(run.summary["zones"]))[run.zone]
    coordinates = {name: ("node", values.copy()) for name, values in of_nodes.items()}
    facts = {key: run.summary[key] for key in ("status", "objective", "gap")}
    if run.summary.get("projection"):
        facts["crs"] = run.summary["projection"]
    return xarray.Dataset(
        variables,
        {"time": ("time", run.times.round(12), attributes(run, "t")), **coordinates},
        facts,
    )

"""GeoPackage: a layer for each time, of each node's ground, and one of the zones."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pollctl_fem import libraries
from pollctl_fem.figures.record import frame
from pollctl_fem.geometry import dual
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.runs.gis.atlas import Atlas, unique_names


def write(atlas: Atlas, path: Path) -> str:
    pyogrio, run = libraries.geo("pyogrio", "writing GeoPackage"), atlas.run
    corners = dual.corner_polygons(Mesh(run.points * atlas.stretch, run.cells))
    grounds = _united(corners, run.cells.ravel())

    def add(layer: str, shapes: Any, columns: dict[str, Any]) -> None:
        with warnings.catch_warnings(action="ignore"):  # that a square has no CRS
            pyogrio.raw.write(
                str(path),
                shapely.to_wkb(shapes),
                list(columns.values()),
                list(columns),
                layer=layer,
                driver="GPKG",
                geometry_type="MultiPolygon",
                promote_to_multi=True,
                crs=atlas.crs.to_wkt() if atlas.crs else None,
                dataset_metadata=atlas.facts,
                dataset_options={"VERSION": "1.2"},  # which older GIS programs open without doubts
            )

    constant: dict[str, Any] = {"weight": run.weights, "region": run.region.astype(np.int32)}
    zones = run.summary.get("zones", {})
    if run.zone is not None:
        constant["zone"] = np.array(list(zones), dtype=object)[run.zone]
    names = unique_names(atlas.fields, ["fid", "geom", "time", *constant], ignore_case=True)
    for index, time in zip(atlas.indices, atlas.times, strict=True):
        columns = {name: np.array(frame(run, field, index)) for field, name in names.items()}
        add(f"t={time:.12g}", grounds, columns | {"time": np.full(len(grounds), time)} | constant)
    if run.zone is not None:
        columns = {}
        for key in ("area", "payoff"):
            columns[key] = np.array([one[key] for one in zones.values()])
        add(
            "zones",
            _united(grounds, run.zone),
            {"zone": np.array(list(zones), dtype=object)} | columns,
        )
    renamed = [f", with {field} as {name}" for field, name in names.items() if field != name]
    return f"as a layer of {len(grounds):,} polygons for each time{''.join(renamed)}"


def has_other_layers(path: Path) -> bool:
    layers = libraries.geo("pyogrio", "writing GeoPackage").list_layers(str(path))[:, 0]
    return not all(name == "zones" or name.startswith("t=") for name in layers)


def _united(shapes: Any, owners: Any) -> Any:
    """One shape for each owner."""
    order = np.argsort(owners, kind="stable")
    groups = np.split(shapes[order], np.flatnonzero(np.diff(owners[order])) + 1)
    return np.array([shapely.union_all(group) for group in groups], dtype=object)

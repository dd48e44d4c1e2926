"""Polygons from GeoJSON: a geometry, a feature or a collection."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pollctl_fem.data import filters
from pollctl_fem.errors import InputError
from pollctl_fem.scenario.text import comparable, read_text


def read_shape(path: Path, where: Mapping[str, Any]) -> tuple[Any, str | None]:
    """The union of the features that pass the filter, and the CRS that the file declares."""
    shapes, crs = read_shapes(path, where, None)
    return shapes[""], crs


def read_shapes(
    path: Path, where: Mapping[str, Any], by: str | None
) -> tuple[dict[str, Any], str | None]:
    """The same, with a union for each value of the property `by`, in the file's order."""
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Export it as GeoJSON.") from None
    try:
        features = document.get("features", [document])
        records = [
            ({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {})
            for feature in features
        ]
        polygons: dict[str, list[Any]] = {"": []} if by is None else {}
        chosen = filters.select(records, where, path)
        names = filters.names(records, chosen, by, path) if by is not None else [""] * len(chosen)
        for index, name in zip(chosen, names, strict=True):
            polygons.setdefault(name, []).extend(_polygons(features[index]))
        crs = _declared_crs(document.get("crs"))
    except InputError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(
            f"{path} is not GeoJSON that can be read ({type(error).__name__}: {error}). It needs "
            "a Polygon or MultiPolygon, alone or in features."
        ) from None
    shapes = {name: merged(parts) for name, parts in polygons.items()}
    for name, shape in shapes.items():
        if shape.is_empty:
            which = f" for {name!r}" if name else ""
            raise InputError(
                f"{path} holds no polygon with an area{which}. Export the region as polygons."
            )
    return shapes, crs


def merged(shapes: Any) -> Any:
    """One valid MultiPolygon over the areas among `shapes`, whatever their order and winding."""
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapes)))
    union = shapely.union_all([part for part in parts if part.area > 0])
    return shapely.normalize(shapely.MultiPolygon(list(shapely.get_parts(union))))


def _polygons(item: Mapping[str, Any] | None) -> Iterator[Any]:
    if item is None:
        return
    kind = comparable(item["type"])
    if kind == "feature":
        yield from _polygons(item["geometry"])
    elif kind == "geometrycollection":
        for member in item["geometries"]:
            yield from _polygons(member)
    elif kind.removeprefix("multi") not in ("polygon", "point", "linestring"):
        raise ValueError(f"unknown type {item['type']!r}")
    elif kind.endswith("polygon"):
        for rings in [item["coordinates"]] if kind == "polygon" else item["coordinates"]:
            flat = [
                np.array([position[:2] for position in ring], dtype=float) for ring in rings if ring
            ]
            if not all(np.isfinite(ring).all() for ring in flat):
                raise ValueError("a coordinate is missing or not finite")
            if flat:
                yield shapely.Polygon(flat[0], flat[1:])


def _declared_crs(member: Any) -> str | None:
    """The `crs` member of the 2008 format, which GIS programs still write."""
    if member is None or isinstance(member, str):
        return member
    properties = member["properties"]
    return f"EPSG:{properties['code']}" if "code" in properties else str(properties["name"])

"""Polygons from GeoJSON: a geometry, a feature or a collection. This needs no GDAL."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pollctl_fem.data.layers import Layer
from pollctl_fem.errors import InputError, reason
from pollctl_fem.scenario.text import comparable

MOST_LEVELS = 100
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NO_BRACKET = bytes(set(range(256)).difference(b"[]{}"))


def parse(text: str, path: Path) -> Any:
    brackets = _STRING.sub(b"", text.encode(errors="replace")).translate(None, _NO_BRACKET)
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    if np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0) > MOST_LEVELS:
        raise InputError(
            f"{path} nests collections or lists over {MOST_LEVELS} levels deep, which is the "
            "limit. Flatten it."
        )
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON{reason(error)}. Correct it there.") from None


def layer_of(document: Any, path: Path) -> Layer:
    with _explained(path):
        features = document.get("features", [document])
        records = []
        for feature in features:
            identity = {"id": feature["id"]} if "id" in feature else {}
            records.append(identity | (feature.get("properties") or {}))
        crs = declared_crs(document)

    @functools.cache
    def values(name: str) -> list[Any]:
        found = [record.get(name) for record in records]
        return [str(value) if isinstance(value, list | dict) else value for value in found]

    def polygons(chosen: Sequence[int]) -> list[list[Any]]:
        found = []
        for index in chosen:
            with _explained(path, f", in feature {index + 1}"):
                found.append(list(_polygons(features[index])))
        return found

    names = list(dict.fromkeys(name for record in records for name in record))
    return Layer(path, len(features), names, values, polygons, crs)


def declared_crs(document: Mapping[str, Any]) -> str | None:
    """The `crs` member of the 2008 format, which GIS programs still write."""
    member = document.get("crs")
    if member is None or isinstance(member, str):
        return member
    properties = member["properties"]
    return f"EPSG:{properties['code']}" if "code" in properties else str(properties["name"])


@contextlib.contextmanager
def _explained(path: Path, where: str = "") -> Iterator[None]:
    try:
        yield
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        shapely.errors.ShapelyError,
    ) as error:
        what = f" (no {error} is there)" if isinstance(error, KeyError) else reason(error)
        raise InputError(
            f"{path} is not GeoJSON that can be read{where}{what}. It needs a Polygon or "
            "MultiPolygon with its coordinates, alone or in features."
        ) from None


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
            flat = []
            for ring in filter(None, rings):
                flat.append(np.array([position[:2] for position in ring], dtype=float))
            if not all(np.isfinite(ring).all() for ring in flat):
                raise ValueError("a coordinate is missing or not finite")
            if flat:
                yield shapely.Polygon(flat[0], flat[1:])

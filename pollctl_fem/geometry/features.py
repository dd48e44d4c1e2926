"""A file's features as sound shapes, in the coordinates of a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from pollctl_fem import waiting
from pollctl_fem.data import filters
from pollctl_fem.data.layers import Layer
from pollctl_fem.errors import InputError, listing
from pollctl_fem.geometry import dateline, projection
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.projection import LON_LAT, PLANE, merged

_OVERLAP = 0.005  # of the area: less is put down to borders that were digitised twice
_ACROSS = "taken the short way, across the date line"
_LONG = "taken the long way, with an edge of over 180° of longitude"
_REPAIRED = "repaired, since rings cross or lie in one another"
_EMPTY = "left out, for having no polygon with an area"


def system_of(layer: Layer, stated: str | None, is_map: bool, notes: list[str]) -> str:
    """The CRS of the layer's coordinates. `is_map` says whether the domain has one."""
    name = layer.path.name
    if stated == PLANE:
        return PLANE
    if not is_map:
        if crs := stated or layer.crs:
            notes.append(
                f"{name} is in {projection.name_of(crs)}, but the domain is not a map, so its "
                "coordinates are taken as they are"
            )
        return PLANE
    if layer.lacks_crs and not stated:
        notes.append(f"{name} names no CRS, so it is taken to be in longitude and latitude")
    notes += projection.overruled(name, layer.crs, stated)
    return stated or layer.crs or LON_LAT


def shapes_of(layer: Layer, chosen: Sequence[int], crs: str, notes: list[str]) -> Any:
    """An array with a valid MultiPolygon for each chosen feature, which may be empty."""
    shapes, fates = np.empty(len(chosen), dtype=object), dict[str, list[str]]()
    is_degrees = crs != PLANE and projection.is_geographic(crs)
    with waiting.step(f"reading {layer.path.name}"):
        for row, (index, drawn) in enumerate(zip(chosen, layer.polygons(chosen), strict=True)):
            parts = [_unwrapped(layer, index, part) for part in drawn] if is_degrees else drawn
            shapes[row] = shape = merged(parts)
            area = float(shapely.area(parts).sum()) if parts else 0.0
            happened = {
                _ACROSS: any(part is not own for part, own in zip(parts, drawn, strict=True)),
                _LONG: is_degrees and any(dateline.longest_step(part) > 180 for part in parts),
                _REPAIRED: abs(area - shape.area) > 1e-3 * shape.area,
                _EMPTY: shape.is_empty,
            }
            for fate in filter(happened.get, happened):
                fates.setdefault(fate, []).append(str(index + 1))
    if len(fates.get(_EMPTY, ())) == len(chosen):
        raise InputError(
            f"{layer.path} holds no polygon with an area. Export the region as polygons."
        )
    notes += layer.notes
    notes += [f"{layer.path.name}: {fate}: feature {listing(own)}" for fate, own in fates.items()]
    return shapes


def _unwrapped(layer: Layer, index: int, polygon: Any) -> Any:
    try:
        return dateline.unwrapped(polygon)
    except ValueError:
        if abs(polygon.bounds[1]) > 90 or abs(polygon.bounds[3]) > 90:
            return polygon  # these are no degrees, as projecting them will say
        raise InputError(
            f"{layer.path}: feature {index + 1} goes round a pole, where longitude and latitude do "
            "not say which side is meant. Save it in a polar CRS, such as EPSG:3995."
        ) from None


def placed(shapes: Any, layer: Layer, crs: str, mesh: Mesh, notes: list[str]) -> Any:
    """The shapes in the mesh's coordinates."""
    if mesh.dim == 1:
        raise InputError(f"{layer.path} needs a 2D domain. Use a condition or an expression in x.")
    if crs == PLANE or mesh.projection is None:
        return shapes
    return projection.onto(shapes, layer.path, crs, mesh.projection, notes)


def united(shapes: Any, layer: Layer, chosen: Sequence[int], notes: list[str]) -> Any:
    """One shape over them all."""
    whole = merged(shapes)
    if doubt := overlap(shapes, layer, chosen, whole):
        notes.append(f"{layer.path.name}: {doubt}; here each place counts once")
    return whole


def by_value(shapes: Any, values: Sequence[Any]) -> tuple[dict[Any, list[int]], Any]:
    """The rows that have each value, in the file's order, and one shape for each value."""
    rows: dict[Any, list[int]] = {}
    for row, value in enumerate(values):
        rows.setdefault(value, []).append(row)
    joined = np.empty(len(rows), dtype=object)
    for place, own in enumerate(rows.values()):
        joined[place] = shapes[own[0]] if len(own) == 1 else merged(shapes[own])
    return rows, joined


def overlap(shapes: Any, layer: Layer, chosen: Sequence[int], whole: Any = None) -> str | None:
    """A clause on shapes that overlap, if they do. `chosen` has a feature for each shape."""
    whole = shapely.union_all(shapes) if whole is None else whole
    total, shapes = shapely.area(shapes).sum(), np.asarray(shapes)
    within, around = shapely.STRtree(shapes).query(shapely.point_on_surface(shapes), "within")
    pairs = [(chosen[a], chosen[b]) for a, b in zip(within, around, strict=True) if a != b]
    if not pairs and total <= (1 + _OVERLAP) * whole.area:
        return None
    clause = f"features overlap, and cover the ground {total / whole.area:.3g} times"
    if pairs:
        clause += f", as {label(layer, pairs[0][0])} does with {label(layer, pairs[0][1])}"
    if levels := _levels(layer, chosen, pairs):
        clause += f". They are nested levels, of which `where` picks one, by {levels}"
    return clause


def _levels(layer: Layer, chosen: Sequence[int], pairs: list[tuple[int, int]]) -> str | None:
    """The property with the fewest values that tells apart all features that overlap."""
    found = []
    for name in layer.names if pairs else ():
        column = layer.values(name)
        values = sorted({filters.as_text(column[index]) for index in chosen})
        if len(values) <= 8 and all(column[a] != column[b] for a, b in pairs):
            found.append((len(values), "lev" not in name.lower(), f"{name} = {listing(values)}"))
    return min(found)[2] if found else None


def label(layer: Layer, index: int) -> str:
    """A feature as messages name it."""
    for name in layer.names:
        if "name" in name.lower() and (text := filters.as_text(layer.values(name)[index])):
            return f"{text} (feature {index + 1})"
    return f"feature {index + 1}"

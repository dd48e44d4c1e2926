"""A field from polygons, each with a value from a property or from a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from pollctl_fem import waiting
from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.data import filters, numerals, statistics
from pollctl_fem.data.layers import Layer
from pollctl_fem.data.shapes import open_layer
from pollctl_fem.data.sheets import Sheet
from pollctl_fem.errors import InputError, listing, suggest
from pollctl_fem.geometry import dual, features, projection
from pollctl_fem.geometry.filefields.covering import covered_field
from pollctl_fem.geometry.filefields.found import Found
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.projection import LON_LAT, PLANE, merged
from pollctl_fem.scenario.files import Areas

BORDER = 0.02  # of √area: how far two drawings of one border may lie apart


@dataclass(frozen=True)
class _Regions:
    """Those that reach the domain, or its islets. Features with one key make one region."""

    keys: list[Any]
    first: list[int]  # each one's first feature
    shapes: Any  # in the mesh's coordinates
    is_on_islets: Flags


def from_areas(field: Areas, mesh: Mesh, weights: Floats, signed: bool) -> Found:
    layer, notes = open_layer(field.areas, field.layer), list[str]()
    sheet = statistics.open_statistics(field.table, field) if field.table else None
    of_features, of_rows = _filters(field, layer, sheet)
    chosen = layer.select(of_features)
    crs = features.system_of(layer, field.crs, mesh.projection is not None, notes)
    keys = _keys(field, layer, chosen)
    with waiting.step(f"laying {field.areas.name} over the mesh"):
        regions = _regions(layer, chosen, keys, crs, mesh, notes)
        overlaps = _overlaps(regions.shapes, mesh)
    if sheet:
        values = _joined(field, layer, sheet, of_rows, regions, signed, notes)
    else:
        values = _of_property(field, layer, regions, signed, notes)
    known = ~np.isnan(values)
    if doubt := features.overlap(
        regions.shapes[known], layer, list(compress(regions.first, known))
    ):
        raise InputError(f"{field.areas}: {doubt}. Keep one feature for each place.")

    ground = overlaps.T @ known.astype(float)
    covered = (ground / weights).clip(max=1)
    if field.amounts:
        inside = np.asarray(overlaps.sum(axis=1)).ravel()
        shares = _shares(field, layer, regions, inside, values, mesh, notes)
        found = overlaps.T @ (np.nan_to_num(values) * shares / inside.clip(1e-300))
    else:
        found = overlaps.T @ np.nan_to_num(values) / np.maximum(ground, weights)
    units = next((str(v) for k, v in of_rows.items() if k.lower().startswith("unit")), None)
    nodal, note = covered_field(
        field, field.table or field.areas, units, found, covered, mesh, weights
    )
    return Found(nodal, [note, *notes], None if crs == PLANE else LON_LAT)


def _filters(field: Areas, layer: Layer, sheet: Sheet | None) -> tuple[dict, dict]:
    """Each key of `where` filters the polygons, the table or both: whichever has it."""
    if sheet is None:
        return field.where, {}
    of_features = {key: one for key, one in field.where.items() if filters.find(key, layer.names)}
    of_rows = {key: one for key, one in field.where.items() if filters.find(key, sheet.header)}
    for key in field.where.keys() - of_features.keys() - of_rows.keys():
        raise InputError(
            f"neither {layer.path} nor {sheet.path} has {key!r} to filter by. "
            f"{suggest(key, [*layer.names, *sheet.header])}"
        )
    return of_features, of_rows


def _keys(field: Areas, layer: Layer, chosen: Sequence[int]) -> list[Any]:
    """What makes a feature a region of its own: its key in the table, or else its number."""
    if field.join is None:
        return list(chosen)
    column = layer.column(field.join[0], "to join by")
    return [statistics.key_of(column[index]) or index for index in chosen]


def _regions(
    layer: Layer, chosen: Sequence[int], keys: list[Any], crs: str, mesh: Mesh, notes: list[str]
) -> _Regions:
    rows, shapes = features.by_value(features.shapes_of(layer, chosen, crs, notes), keys)
    is_near = np.ones(len(shapes), dtype=bool)
    if crs != PLANE and mesh.projection:
        if projection.is_geographic(crs):  # the rim of a projected world lies nowhere
            projection.require_plausible(shapely.get_coordinates(shapes), layer.path, crs)
        points = np.concatenate([mesh.points, *mesh.islets])
        is_near = projection.near(shapes, crs, points, mesh.projection)
    shapes = features.placed(shapes[is_near], layer, crs, mesh, notes)
    shapely.prepare(domain := dual.whole(mesh))
    reaching = shapely.intersects(domain, shapes) & ~shapely.touches(domain, shapes)
    if not reaching.any():
        raise InputError(
            f"{layer.path}: no polygon reaches into the domain. Check the filter, and that the "
            "file's CRS is the true one."
        )
    islets = merged([shapely.Polygon(coast) for coast in mesh.islets])
    is_on_islets = ~reaching & shapely.intersects(islets, shapes)
    touched = shapes[is_on_islets]  # a foreign coast may be among them
    shares = shapely.area(shapely.intersection(touched, islets)) / shapely.area(touched)
    is_on_islets[is_on_islets] = shares > 0.1
    kept = reaching | is_on_islets
    own_keys = list(compress(compress(rows, is_near), kept))
    first = [chosen[rows[key][0]] for key in own_keys]
    return _Regions(own_keys, first, shapes[kept], is_on_islets[kept])


def _overlaps(shapes: Any, mesh: Mesh) -> Any:
    """The area that each shape shares with each node's ground, as a sparse matrix."""
    corners = dual.corner_polygons(mesh)
    shapely.prepare(shapes)
    shape, corner = shapely.STRtree(corners).query(shapes, "intersects")
    areas = shapely.area(corners[corner])
    cut = ~shapely.contains(shapes[shape], corners[corner])
    areas[cut] = shapely.area(shapely.intersection(shapes[shape[cut]], corners[corner[cut]]))
    size = (len(shapes), len(mesh.points))
    return sparse.csr_matrix((areas, (shape, mesh.cells.ravel()[corner])), size)


def _joined(
    field: Areas,
    layer: Layer,
    sheet: Sheet,
    where: dict,
    regions: _Regions,
    signed: bool,
    notes: list[str],
) -> Floats:
    wanted = {key for key in regions.keys if isinstance(key, str)}
    table = statistics.read_statistics(sheet, field, where, wanted, signed)
    by_key = dict(zip(table.keys, table.values, strict=True))
    has_row = np.array([key in by_key for key in regions.keys])
    if not has_row.any():
        raise InputError(
            f"no key of {sheet.path} matches a polygon in the domain. The table has "
            f"{listing(table.others, 4) or 'none'}, and {layer.path.name} has "
            f"{_named(field, layer, regions, ~has_row, 4)}. Check `join`."
        )
    values = np.array([by_key.get(key, np.nan) for key in regions.keys])
    if np.isnan(values).all():
        formulas = ", or if it has formulas, have a spreadsheet program save their results"
        raise InputError(
            f"{sheet.path} has no value of {field.value} for any polygon in the domain. Pick "
            f"another column{'' if sheet.text else formulas}."
        )
    all_keys = set(_keys(field, layer, range(layer.count)))  # with those that `where` left out
    digits = {key.lstrip("0") for key in all_keys if isinstance(key, str) and key.isdecimal()}
    known = all_keys | digits
    strays = [key for key in table.others if statistics.key_of(key) not in known]
    notes += table.notes
    for what, rows in (("no row", ~has_row), ("no value", has_row & np.isnan(values))):
        if rows.any():
            named = _named(field, layer, regions, rows)
            notes.append(f"{sheet.path.name} has {what} for these polygons in the domain: {named}")
    if strays:
        # Those that resemble a polygon's key are the likeliest to have been meant for one.
        starts = {key[:2] for key in wanted}
        strays.sort(key=lambda key: key.casefold()[:2] not in starts)
        note = f"{sheet.path.name}: these keys have no polygon, and are left out: {listing(strays)}"
        if sheet.text and not field.encoding and not "".join(strays).isascii():
            note += '. If their letters look wrong, name the code page, as in encoding = "cp1250"'
        notes.append(note)
    return values


def _of_property(
    field: Areas, layer: Layer, regions: _Regions, signed: bool, notes: list[str]
) -> Floats:
    column = layer.column(field.value, "among its properties")
    cells = [column[index] for index in regions.first]
    cells = [
        float(cell) if isinstance(cell, int | float) else filters.as_text(cell) for cell in cells
    ]

    def name(row: int) -> str:
        return f"{layer.path.name}, {features.label(layer, regions.first[row])}: {field.value}"

    values, remarks = numerals.values_of(cells, field.decimal, ".", name, field.missing or ())
    if not signed:
        numerals.require_not_negative(values, name)
    if (lacking := np.isnan(values)).all():
        raise InputError(
            f"{layer.path} has no value of {field.value} for any polygon in the domain. Pick "
            "another property."
        )
    if lacking.any():
        remarks.append(
            f"{layer.path.name} has no value for {_named(field, layer, regions, lacking)}"
        )
    if field.amounts and (twins := _twins(layer, regions, values)):
        both = " and ".join(features.label(layer, index) for index in twins)
        raise InputError(
            f"{layer.path}: {both} agree in "
            "every property, as the parts of one region do, and each would bring the whole amount. "
            "Dissolve such parts into one feature, or give each a property of its own."
        )
    notes += remarks
    return values


def _twins(layer: Layer, regions: _Regions, values: Floats) -> list[int]:
    """Two features with an amount, a name and all else in common."""
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    alike = list(compress(regions.first, (counts[group] > 1) & (values > 0)))
    names = [name for name in layer.names if name.lower() != "fid"]
    seen: dict[tuple, int] = {}
    for index in alike:
        record = tuple(layer.values(name)[index] for name in names)
        if any(isinstance(v, str) for v in record) and seen.setdefault(record, index) != index:
            return [seen[record], index]
    return []


def _shares(
    field: Areas,
    layer: Layer,
    regions: _Regions,
    inside: Floats,
    amounts: Floats,
    mesh: Mesh,
    notes: list[str],
) -> Floats:
    """How much of each region's amount arrives. `inside` is its area within the domain.

    A mesh draws a border in its own way. A region that only strays across it brings all of its
    amount, and a neighbour that only grazes the domain brings none.
    """
    shares = (inside / shapely.area(regions.shapes)).clip(max=1)
    known = ~np.isnan(amounts)
    if (is_lost := known & regions.is_on_islets).any():
        notes.append(
            f"{layer.path.name}: these lie on islands that are too small for the mesh, so their "
            f"{amounts[is_lost].sum():,.9g} in all are left out: "
            f"{_named(field, layer, regions, is_lost)}. A smaller domain.cell_size keeps more"
        )
    is_cut = known & ~is_lost & (shares < 1 - 1e-9)
    fates = {"partly into the domain, and bring that share of their amounts": is_cut}
    if is_cut.any() and not mesh.axes:
        domain = dual.whole(mesh)
        reach, cut = BORDER * np.sqrt(domain.area), regions.shapes[is_cut]
        strays, grazes = np.zeros((2, len(shares)), dtype=bool)
        astray = shapely.area(shapely.difference(cut, domain.buffer(reach))) / shapely.area(cut)
        strays[is_cut] = (astray < 0.02) & (shares[is_cut] >= 0.5)
        grazes[is_cut] = ~shapely.intersects(domain.buffer(-reach), cut) & (shares[is_cut] < 0.1)
        grazes &= inside < 0.1 * domain.area
        shares[strays], shares[grazes] = 1, 0
        is_cut &= ~strays & ~grazes
        fates["just across the border, and bring all of their amounts"] = strays
        fates["only just into the domain, and bring nothing"] = grazes
    for fate, rows in fates.items():
        if rows.any():
            notes.append(
                f"{layer.path.name}: these reach {fate}: {_named(field, layer, regions, rows)}"
            )
    return shares


def _named(field: Areas, layer: Layer, regions: _Regions, rows: Flags, most: int = 30) -> str:
    chosen = list(compress(regions.first, rows))
    if field.join is None:
        return listing([features.label(layer, index) for index in chosen], most)
    column, names = layer.column(field.join[0], "to join by"), []
    for index in chosen:
        key = filters.as_text(column[index])
        is_telling = key and not key.startswith("-")  # as −99 is not
        names.append(key if is_telling else f"{key} {features.label(layer, index)}".strip())
    return listing(names, most)

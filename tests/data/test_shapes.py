"""Shapefiles, GeoPackage and TopoJSON, and the tables that are joined to them."""

import gzip
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import (
    FIXED,
    box,
    box_mesh,
    collection,
    degrees_of,
    geodesic_area,
    outline_mesh,
    polygon,
    public_data,
    read_field,
    saved,
    solve,
    write_json,
    write_shapes,
    write_square,
)

import pollctl_fem as pc
from pollctl_fem.geometry import dual
from pollctl_fem.geometry.mesh import grid
from pollctl_fem.geometry.regions import marked_nodes, region_nodes
from pollctl_fem.geometry.zones import divided

WEST, EAST = box(10, 45, 10.5, 46), box(10.5, 45, 11, 46)
NESTED = [
    ({"ID": "XX", "LEVEL": 0, "NAME": "Ţara", "people": 400.0}, box(10, 45, 11, 46)),
    ({"ID": "XX1", "LEVEL": 1, "NAME": "Văest", "people": 100.0}, WEST),
    ({"ID": "XX2", "LEVEL": 1, "NAME": "East", "people": 300.0}, EAST),
    ({"ID": "YY1", "LEVEL": 1, "NAME": "Abroad", "people": 7000.0}, box(11, 45, 12, 46)),
]
MAP = FIXED | {
    "time.horizon": 0.05,
    "pollution": {"initial": 1, "kernel": "local", "diffusion": 50},
    "capital": {"initial": 1, "diffusion": 50},
}


def zipped(*stems):
    with zipfile.ZipFile("all é.zip", "w") as archive:
        for file in (file for stem in stems for file in Path().glob(f"{stem}.*")):
            archive.write(file, f"some folder/{file}")
            archive.writestr(f"__MACOSX/._{file}", "")
    return "all é.zip"


def topojson():
    """Quantised, with the border between the two as one arc."""
    arcs = [[[1, 0], [0, 2]], [[1, 2], [-1, 0], [0, -2], [1, 0]], [[1, 0], [1, 0], [0, 2], [-1, 0]]]
    parts = [("Văest", [0, 1]), ("East", [2, -1])]
    members = [{"type": "Polygon", "arcs": [a], "properties": {"NAME": n}} for n, a in parts]
    objects = {
        "regions": {"type": "GeometryCollection", "geometries": members},
        "border": {"type": "LineString", "arcs": [0]},
    }
    transform = {"scale": [0.5, 0.5], "translate": [10, 45]}
    content = {"arcs": arcs, "objects": objects, "transform": transform, "type": "Topology"}
    return write_json("a.json", content)


def without_encoding():
    write_shapes("a.shp", NESTED)
    Path("a.cpg").unlink()
    return "a.shp"


def region(mesh=None, **table):
    notes, shape = [], pc.Scenario.load("case3", {"policy.region": table}).policy.region
    return marked_nodes(shape, mesh or box_mesh(cells=7), "region", notes), "\n".join(notes)


@pytest.mark.parametrize(
    "write",
    [
        lambda: write_shapes("a.shp", NESTED, "EPSG:3035"),
        lambda: write_shapes("a.gpkg", NESTED, "+proj=moll +datum=WGS84"),
        lambda: write_shapes("a.gpkg", NESTED, "EPSG:31467"),  # which has north first
        lambda: write_shapes("a.shp", NESTED, "EPSG:32632") and zipped("a"),
        lambda: write_shapes("a.gpkg", NESTED) and zipped("a"),
        without_encoding,
        topojson,
    ],
)
def test_every_format_gives_the_same_region(write):
    inside, notes = region(shape=write(), where={"name": "văest"})
    assert (inside == (degrees_of(box_mesh(cells=7))[0] < 10.5)).all() and not notes


def test_topojson_with_a_gap_in_an_arc_is_refused():
    Path("a.json").write_text(Path(topojson()).read_text().replace("[0, 2]", "[null, 2]", 1))
    with pytest.raises(pc.InputError, match="arc 0 has a coordinate"):
        region(shape="a.json")


def test_a_run_from_shapefiles_repeats_without_them():
    Path("data").mkdir()
    path = write_shapes("data/a.shp", NESTED[:3], "EPSG:3035")
    Path("data/t.csv").write_text("code,v\nXX1,10\nXX2,30\n")
    people = {"areas": path, "table": "data/t.csv", "join": ["ID", "code"], "value": "v"}
    changes = {
        "domain": {"outline": path, "cell_size": 15},
        "zones": {"shape": path, "by": "NAME", "where": {"LEVEL": 1}},
        "capital.initial": people | {"amounts": True, "where": {"LEVEL": 1}},
    }
    run = saved("case3", MAP | changes)
    assert run.summary["area"] == pytest.approx(geodesic_area(box(10, 45, 11, 46)), rel=0.002)
    assert run.k[0] @ run.weights == pytest.approx(40, rel=1e-12)
    assert list(run.summary["zones"]) == ["Văest", "East"]
    assert "cover the ground 2 times" in run.summary["notes"][0]
    shutil.rmtree("data")
    assert solve("run/scenario.toml").objective == run.summary["objective"]


def test_layers_are_picked_by_name():
    for name, features in (("west", NESTED[1:2]), ("east", NESTED[2:3])):
        write_shapes("two.gpkg", features, layer=name)
        write_shapes(f"{name}.shp", features)
    for path in ("two.gpkg", zipped("west", "east")):
        assert degrees_of(box_mesh(cells=7))[0, region(shape=path, layer="East")[0]].min() > 10.5
        with pytest.raises(pc.InputError, match="Pick one with `layer`: west, east"):
            region(shape=path)


def test_a_shapefile_that_lacks_a_part():
    write_shapes("a.shp", NESTED[1:2], None)
    assert "names no CRS" in region(shape="a.shp")[1]
    write_shapes("a.shp", NESTED[1:2], "EPSG:3035")
    assert "overrules" in region(shape="a.shp", crs="EPSG:3034")[1]
    Path("a.prj").unlink()
    with pytest.raises(pc.InputError, match="not longitude and latitude"):
        region(shape="a.shp")
    assert region(shape="a.shp", crs="EPSG:3035")[0].sum() == 32
    Path("a.shx").unlink()
    with pytest.raises(pc.InputError, match=r"without its \.shx"):
        region(shape="a.shp")
    Path("a.shp").write_bytes(Path("a.shp").read_bytes()[:500])
    with pytest.raises(pc.InputError, match="cut short"):
        region(shape="a.shp")


def test_nested_levels_are_refused_where_they_would_count_twice():
    path, advice = write_shapes("a.gpkg", NESTED[:3]), "nested levels.*by LEVEL = 0, 1"
    with pytest.raises(pc.InputError, match=advice):
        read_field(areas=path, value="people", amounts=True)
    zones = pc.Scenario.load("case3", {"zones": {"shape": path, "by": "ID"}}).zones
    with pytest.raises(pc.InputError, match=advice):
        divided(zones, box_mesh(), [])


def test_amounts_are_conserved_and_levels_averaged():
    field = {"areas": write_shapes("a.gpkg", NESTED), "value": "people", "where": {"LEVEL": 1}}
    values, weights, notes = read_field(**field, amounts=True, scale=2, background=1)
    assert values @ weights == pytest.approx(800 + weights.sum(), rel=1e-12)
    lon = degrees_of(box_mesh())[0]
    assert values[lon < 10.4] - 1 == pytest.approx(200 / geodesic_area(WEST), rel=1e-3)
    assert "400 arrived" in notes
    levels = read_field(**field | {"where": {"ID": ["XX1", "XX2"]}})[0]
    assert levels[lon < 10.4] == pytest.approx(100) and levels[lon > 10.6] == pytest.approx(300)
    assert levels @ weights / weights.sum() == pytest.approx(200, rel=1e-3)


def test_a_region_that_the_domain_cuts_brings_its_share():
    shapes = collection(
        ({"v": 8}, polygon(box(0.5, -1, 2.5, 0.13))),
        ({"v": 5}, polygon(box(-0.31, 0.4, -0.3, 0.41))),
    )
    square = grid([(-1, 1), (-1, 1)], [5, 5])
    values, weights, notes = read_field(
        square, areas=write_json("a.json", shapes), value="v", amounts=True
    )
    assert values @ weights == pytest.approx(8 / 4 + 5, rel=1e-12)
    assert "85.9% of the domain has no data" in notes and "that share of their amounts" in notes


def test_the_regions_of_islands_that_the_mesh_lacks_are_named():
    islands = [
        ({"NAME": "Main", "people": 100.0}, box(10, 45, 11, 46)),
        ({"NAME": "Near", "people": 7.0}, box(11.2, 45, 11.25, 45.05)),
        ({"NAME": "Far", "people": 20.0}, box(17, 41, 17.05, 41.05)),
    ]
    mesh = outline_mesh(write_shapes("land.gpkg", islands), cell_size=20)
    abroad = ({"NAME": "Abroad", "people": 900.0}, box(11.249, 44, 12, 46))
    path = write_shapes("a.gpkg", [*islands, abroad])
    values, weights, notes = read_field(mesh, areas=path, value="people", amounts=True)
    assert values @ weights == pytest.approx(100) and "0.52% of the area" in mesh.notes[0]
    assert "27 in all are left out: Near (feature 2), Far (feature 3)." in notes


def test_a_region_and_a_zone_from_one_polygon_have_the_same_nodes():
    """Nodes lie on the shared border, which the first zone gets."""
    path = write_shapes("a.gpkg", NESTED[1:3])
    tables = {"zones": {"shape": path, "by": "ID"}}
    tables["policy.region"] = {"shape": path, "where": {"ID": "XX2"}}
    scenario, mesh, notes = pc.Scenario.load("case3", tables), box_mesh(), []
    names, labels, _ = divided(scenario.zones, mesh, [])
    alone = region_nodes(scenario.policy.region, mesh, "region", [])
    inside = region_nodes(scenario.policy.region, mesh, "region", notes, (names, labels))
    assert (alone & (labels == 0)).any() and (inside == (labels == 1)).all()
    assert "leaves out the nodes on its edge that belong to XX1" in notes[0]


def test_a_group_gives_no_control_to_the_zone_beside_it():
    changes = {"domain": {"mesh": write_square("a.msh")}, "zones.groups": True}
    run = saved("case3", FIXED | changes | {"policy.region": {"group": "west"}, "time.step": 1})
    assert list(run.summary["zones"]) == ["2", "west"] and (run.region == (run.zone == 1)).all()
    assert run.zones["tau"][0] == pytest.approx([0, 0.2])


def test_a_group_that_is_one_cell_wide_crosses_a_zone():
    mesh = grid([(-1, 1), (-1, 1)], [10, 10])
    x, y = mesh.points.T
    town_and_road = ((x < -0.3) & (abs(y) < 0.5)) | (abs(y - 0.1) < 0.15)
    mesh = replace(mesh, groups={"1": np.flatnonzero(town_and_road)})
    group = pc.Scenario.load("case3", {"policy.region": {"group": 1}}).policy.region
    zones = (["west", "east"], (x > 0.1).astype(int))
    assert (region_nodes(group, mesh, "region", [], zones) == town_and_road).all()


def test_a_sliver_of_a_zone_in_the_region_is_kept_and_noted():
    mesh, notes = grid([(-1, 1), (-1, 1)], [50, 2]), []
    zones = (["west", "east"], (mesh.points[:, 0] > -0.01).astype(int))
    assert region_nodes("x < 0.01", mesh, "region", notes, zones).sum() == 78
    assert notes == ["region holds only a sliver of east (3 of 78 nodes)"]


def test_a_zone_that_the_mesh_hardly_resolves_is_noted():
    city = box(10.38, 45.38, 10.52, 45.52)
    shapes = collection(
        ({"n": "city"}, polygon(city)), ({"n": "land"}, polygon(box(10, 45, 11, 46), city))
    )
    table = {"shape": write_json("a.json", shapes), "by": "n"}
    zones, coarse, fine = pc.Scenario.load("case3", {"zones": table}).zones, [], []
    divided(zones, box_mesh(cells=8), coarse)
    divided(zones, box_mesh(cells=40), fine)
    assert "are their neighbours': city (" in coarse[-1] and "land" not in coarse[-1]
    assert not fine


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


def text(content, name="t.csv", encoding="utf-8"):
    data = content.encode(encoding)
    Path(name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return name


EUROSTAT = "unit,geo\\time\t2021 \t2020 \nPC,XX1\t1 \t2 \nNR,XX1\t: c\t1250.5 p\nNR,XX2\t5 \t300 \n"
CLEAN = "geo,unit,2020\nXX1,NR,1250.5\nXX2,NR,300\n"


def joined(table, **more):
    keys = {"areas": write_shapes("a.gpkg", NESTED), "join": ["ID", "geo"], "value": "2020"}
    return read_field(**keys | {"table": table, "amounts": True} | more)


@pytest.mark.parametrize(
    "write",
    [
        lambda: text(CLEAN, encoding="utf-8-sig"),
        lambda: text(CLEAN.replace(",", ";").replace("1250.5", "1.250,5")),
        lambda: text("People, by region\n\n" + CLEAN.replace(",", "\t") + "\nSource: a census\n"),
        lambda: text(
            CLEAN.replace("XX", " xx").replace("\n", "\r\n") + "ZZ,NR,many\n", encoding="utf-16"
        ),
        lambda: text(EUROSTAT, "t.tsv"),
        lambda: text(EUROSTAT.replace("\\time", "\\TIME_PERIOD"), "t.tsv.gz"),
        lambda: xlsx([line.split("\t") for line in EUROSTAT.splitlines()]),
        lambda: xlsx(
            [["People"], [], ["geo", "unit", 2020], ["XX1", "NR", 1250.5], ["XX2", "NR", "300"]]
        ),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(write):
    values, weights, notes = joined(write(), where={"LEVEL": 1, "unit": "NR"})
    assert values @ weights == pytest.approx(1550.5, rel=1e-12) and "(in NR)" in notes


def test_keys_with_no_partner_are_listed():
    values, weights, notes = joined(text("geo,2020\nXX1,5\nXX3,7\nYY1,9\n"), where={"LEVEL": 1})
    assert values @ weights == pytest.approx(5)
    assert "no row for these polygons in the domain: XX2" in notes
    assert "have no polygon, and are left out: XX3\n" in notes
    assert "50% of the domain has no data" in notes
    notes = joined(text(EUROSTAT), where={"LEVEL": 1, "unit": "NR"}, value=2021)[2]
    assert "no value for these polygons in the domain: XX1" in notes and "XX1 (c)" in notes


def test_a_key_whose_polygon_was_filtered_out_is_no_stray():
    notes = joined(text("geo,2020\nXX,12\nXX1,5\nXX2,7\n"), where={"LEVEL": 1})[2]
    assert "no polygon" not in notes


def test_a_name_matches_although_a_spreadsheet_curled_it():
    path = write_shapes("b.gpkg", [({"ID": "Côte-d'Or"}, WEST)])
    values, weights, _ = joined(text("geo,2020\nCôte–d’Or,5\n"), areas=path)
    assert values @ weights == pytest.approx(5)


def test_garbled_keys_and_formulas_with_no_results_get_their_remedy():
    table = text("geo,2020\nVăest,5\nEast,7\n", encoding="cp1250")
    keys = {"join": ["NAME", "geo"], "where": {"LEVEL": 1}}
    assert 'encoding = "cp1250"' in joined(table, **keys)[2]
    values, weights, _ = joined(table, **keys, encoding="cp1250")
    assert values @ weights == pytest.approx(12)
    with pytest.raises(pc.InputError, match=r"no value of 2020.*formulas"):
        joined(xlsx([["geo", 2020, "part"], ["XX1", "=2*C2", 3]]), where={"LEVEL": 1})


@pytest.mark.parametrize(
    ("content", "more", "message"),
    [
        (EUROSTAT, {}, "two rows for 'XX1', 2 and 3. They differ in unit"),
        (CLEAN.replace("XX", "ZZ"), {}, "no key of .* matches.*ZZ1.*XX"),
        (CLEAN + "XX,NR,1550.5", {}, "nested levels"),
        (CLEAN, {"where": {"units": "NR"}}, "Did you mean 'unit'"),
        (CLEAN, {"value": "2002"}, "Did you mean '2020'"),
        ("geo;2020\nXX1;1.250\nXX2;300", {}, "XX1 .row 2.*ambiguous"),
        (CLEAN, {"join": None}, "needs `join`"),
    ],
)
def test_a_join_that_cannot_be_trusted_is_refused(content, more, message):
    with pytest.raises(pc.InputError, match=message):
        joined(text(content), **more)


def test_parts_of_one_region_share_its_amount_although_a_spreadsheet_ate_a_zero():
    parts = [({"ID": "01001", "people": 9}, ring) for ring in (WEST, EAST)]
    path = write_shapes("b.gpkg", parts)
    values, weights, notes = joined(xlsx([["geo", 2020], [1001, 6]]), areas=path)
    assert values @ weights == pytest.approx(6) and "leading zeros" in notes
    with pytest.raises(pc.InputError, match="agree in every property"):
        read_field(areas=path, value="people", amounts=True)


@pytest.mark.parametrize(
    ("table", "more", "total"),
    [
        ("ardeco_population.csv", {"join": ["NUTS_ID", "NUTS"], "value": "2020"}, 19_328_838),
        ("nama_10r_2gdp.tsv", {"join": ["NUTS_ID", "geo"], "value": "2014"}, 150_107),
    ],
)
def test_romanias_published_totals(table, more, total):
    where = {"LEVL_CODE": 2} | ({"unit": "MIO_EUR"} if "gdp" in table else {})
    mesh = outline_mesh(public_data("outlines/romania.geojson"), cell_size=20)
    files = {
        "areas": public_data("geo/NUTS_RG_20M_2021_3035.shp.zip"),
        "table": public_data(f"geo/{table}"),
    }
    values, weights, _ = read_field(mesh, **files, **more, where=where, amounts=True)
    assert values @ weights == pytest.approx(total, rel=1e-12)


def test_a_country_of_natural_earth():
    path = public_data("geo/ne_110m_admin_0_countries.zip")
    mesh = outline_mesh(path, where={"ADMIN": "Romania"}, cell_size=40)
    assert dual.whole(mesh).area == pytest.approx(238_397, rel=0.01)
    values, weights, _ = read_field(mesh, areas=path, value="POP_EST", amounts=True)
    assert values @ weights == pytest.approx(21_529_967) and np.ptp(values) < 0.3 * values.mean()

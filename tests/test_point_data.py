from pathlib import Path

import numpy as np
import pytest
from helpers import FIXED, SMALL, box, saved, write_json

import pollctl_fem as pc
from pollctl_fem.data.table import read_table
from pollctl_fem.scenario.values import CsvField

CLEAN = "name,lon,lat,people\nBraşov,25.61,45.65,253200\nIaşi,27.5875,47.16,1290.5\n"


def table(text, saved_as="utf-8", **options):
    Path("a.csv").write_bytes(text.encode(saved_as))
    return read_table(Path("a.csv"), CsvField(value="people", **options), dim=2)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "cp1250"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("Cities, 2020\n\n" + CLEAN.replace("\n", "\n,,,\n\n"), "utf-8"),
        (CLEAN.replace("lon,lat,people", " Longitude (°E), LATITUDE ,People"), "utf-8"),
        (CLEAN.replace("lon", "lng").replace("\n", ",\n"), "utf-8"),
        (CLEAN.replace("253200", '"253,200"').replace("1290.5", '"1,290.5"'), "utf-8"),
        ("lon;lat;people\n25,61;45,65;253 200\n27,5875;47,16;1.290,5", "utf-8"),
    ],
)
def test_a_csv_reads_the_same_however_it_was_saved(text, encoding):
    read = table(text, encoding)
    assert read.coordinates.tolist() == [[25.61, 45.65], [27.5875, 47.16]]
    assert read.values.tolist() == [253200, 1290.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon;lat;people\n25,61;45,65;253.200", "row 2: people = '253.200' is ambiguous"),
        ("lon,lat,people\n25.61,45.65,253,200", "row 2 has more cells"),
        (CLEAN + "Total,,,254490.5", r"Total \(row 4\): lon = '' is not a number"),
        (CLEAN.replace("253200", "many"), "row 2.*not a number"),
        (CLEAN.replace("253200", "-5"), "row 2.*negative"),
        (CLEAN.replace("45.65", "145.65"), "row 2.*degrees"),
        (CLEAN.replace("people", "peoples"), "Did you mean 'peoples'"),
        (CLEAN.replace("name", "longitude"), "two columns"),
        ("lon;lat;people\n25;45;250.000", "row 2.*ambiguous"),
        ("lon,lat,people,note\n1,2,1,234,\n3,4,900,", "row 2 has more cells"),
        ('lon,lat,people,name\n1,2,3,"A\n4,5,6,B\n', "row 2: a quote"),
        ("lon,lat,people\n1,2,10⁶", "not a number"),
        ("lon,lat,people\n9°5',2,10", "not a number"),
        ("a,b\n1,2", "no header row"),
        ("lon,lat,people\n", "no rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_row(text, message):
    with pytest.raises(pc.InputError, match=message):
        table(text)


def test_options_settle_what_is_ambiguous():
    assert table("lon;lat;people\n25,61;45,65;253.200", decimal=",").values == [253200]
    assert table(CLEAN, "cp1250", encoding="cp1250", where={"name": " iaşi."}).values == [1290.5]


def initial(text, **field):
    Path("a.csv").write_text(text)
    return saved("case3", SMALL | FIXED | {"capital.initial": {"value": "v", **field}})


@pytest.mark.parametrize("radius", [0, 1e-4, 0.3])
def test_each_point_adds_exactly_its_value(radius):
    text = "name,x,y,v\ninland,0.13,0.2,1\ncorner,1,1,10\nport,1.02,0,100\nabroad,3,0,1000\n"
    run = initial(text, points="a.csv", radius=radius, scale=0.5, background=2)
    assert run.k[0] @ run.weights == pytest.approx(111 * 0.5 + 2 * 4, rel=1e-13)
    assert run.summary["notes"] == [
        "a.csv: just outside, moved to the nearest node: port (row 4)",
        "a.csv: far outside, left out (90.0% of the total): abroad (row 5)",
    ]


def test_samples_are_linear_within_their_hull_and_level_beyond():
    run = initial(
        "x,y,v\n-0.4,-1,1.6\n-0.4,1,1.6\n0.4,-1,2.4\n0.4,1,2.4\n0,0,NA\n", samples="a.csv"
    )
    assert run.k[0] == pytest.approx(2 + run.points[:, 0].clip(-0.4, 0.4))
    assert run.summary["notes"] == ["a.csv: no value, left out: row 6"]
    assert initial("x,y,v\n0,0,3\n0,0,5\n", samples="a.csv").k[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,v\n0,0,1", "not a map"),
        ("x,y,v\n9,9,1", "no row"),
        ("x,y,v\n0,0,", "row 2: v is missing"),
    ],
)
def test_points_that_do_not_suit_the_domain(text, message):
    with pytest.raises(pc.InputError, match=f"capital.initial: .*{message}"):
        initial(text, points="a.csv")


def test_degrees_land_where_they_belong():
    write_json("map.geojson", {"type": "Polygon", "coordinates": [box(10, 45, 12, 46)]})
    changes = FIXED | {
        "domain": {"outline": "map.geojson", "cell_size": 5},
        "pollution.initial": 0,
        "time.horizon": 0.05,
        "capital.initial": {"points": "a.csv", "value": "v", "radius": 8},
    }
    Path("a.csv").write_text("lat,lon,v\n45.5,11.5,1\n")
    run = saved("case3", changes)
    east = 111.3 * np.cos(np.radians(45.5)) / 2
    assert (run.k[0] * run.weights) @ run.points == pytest.approx([east, 0], abs=0.5)
    Path("a.csv").write_text("y,x,v\n45.5,11.5,1\n")
    with pytest.raises(pc.InputError, match="look like degrees"):
        saved("case3", changes)

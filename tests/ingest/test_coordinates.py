"""Trips with coordinates, against a point-in-polygon test that uses none of our libraries for geometry."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapefile
from helpers import blocks, write
from matplotlib.path import Path as Outline

POINTS = 'time = "when"\norigin = ["x1", "y1"]\ndestination = ["x2", "y2"]'
ZONES = {
    "west": [(10.0, 50.0), (10.0, 50.1), (10.06, 50.1), (10.03, 50.0)],
    "east": [(10.03, 50.0), (10.06, 50.1), (10.1, 50.08), (10.08, 50.04), (10.1, 50.0)],
}


def zone_of(points, rings_by_zone):
    """By the even-odd rule."""
    found = np.full(len(points), "", object)
    for zone, rings in reversed(rings_by_zone):
        found[sum(Outline(ring).contains_points(points).astype(int) for ring in rings) % 2 == 1] = zone
    return found


def routes(result):
    return Counter({key[1:]: n for key, n in result.cells.items()})


@pytest.fixture
def rides(cli):
    points = np.random.default_rng(0).uniform([9.99, 49.99] * 2, [10.11, 50.11] * 2, (3000, 4))
    points[:7, :2], points[7:10, 3] = 0, np.nan
    return pd.DataFrame(points, columns=["x1", "y1", "x2", "y2"]).assign(when="2024-01-01")


@pytest.mark.parametrize("kind", ["geojson", "shapefile in metres"])
def test_points_in_polygons(ingest, rides, kind):
    crs = "EPSG:4326" if kind == "geojson" else "EPSG:25832"
    project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    rings = [(name, [[project(*corner) for corner in (*ring, ring[0])]]) for name, ring in ZONES.items()]
    if kind == "geojson":
        features = [
            {"properties": {"Name": n}, "geometry": {"type": "Polygon", "coordinates": r}} for n, r in rings
        ]
        Path("z.shp").write_text(json.dumps({"features": features}))
        rides.to_csv("t.csv", sep=";", decimal=",")
    else:
        with shapefile.Writer("z") as writer:
            writer.field("Name", "C")
            for name, outline in rings:
                writer.poly(outline)
                writer.record(name)
        rides.to_parquet("t.csv")
        assert (
            "add the .prj" in ingest(source='zones = "z.shp"\nzone_id = "name"', columns=POINTS, status=2).err
        )
        Path("z.prj").write_text(pyproj.CRS(crs).to_wkt("WKT1_ESRI"))
    result = ingest(source='zones = "z.shp"\nzone_id = "name"', columns=POINTS)
    ends = [zone_of(np.transpose(project(rides[f"x{end}"], rides[f"y{end}"]))[10:], rings) for end in (1, 2)]
    assert routes(result) == Counter(route for route in zip(*ends) if all(route))
    assert (
        result.rows["dropped"]["a point at 0,0"],
        result.rows["dropped"]["blank origin or destination"],
    ) == (7, 3)
    assert "its fields are Name" in ingest(source='zones = "z.shp"', columns=POINTS, status=2).err


def test_a_grid_has_squares_of_the_stated_size(ingest, rides):
    rides.to_parquet("t.csv")
    result = ingest(source="grid = 2000", columns=POINTS)
    project = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32632", always_xy=True).transform
    corners = [
        np.array(project(rides[f"x{end}"][10:], rides[f"y{end}"][10:])).T // 2000 * 2000 for end in (1, 2)
    ]
    assert routes(result) == Counter(zip(*([f"32N-{x:.0f}-{y:.0f}" for x, y in end] for end in corners)))
    assert "need zones" in ingest(columns=POINTS, status=2).err


def test_stations_are_pooled_by_their_coordinates(ingest):
    write(
        "a,10.001,50.001",
        "b,10.002,50.001",
        "c,10.3,50.3",
        "d,,",
        header="id,longitude,latitude",
        name="s.csv",
    )
    write(*(f"2024-01-01,{a},{b}" for a, b in ("ac", "bc", "ab", "ad", "ae")))
    result = ingest(source='stations = "s.csv"\ngrid = 5000')
    assert sorted(result.cells.values()) == [1, 2] and result.rows["dropped"] == {"outside the zones": 2}


def test_a_count_for_each_direction(ingest):
    write("2024-01-01,a,b,5,7", header="when,from,to,out,back")
    result = ingest(source='count = "out"\ncount_back = "back"')
    assert routes(result) == {("a", "b"): 5, ("b", "a"): 7} and "warning" not in result.err


@pytest.mark.parametrize(
    ("month", "time", "ends"),
    [
        ("2014-01", "pickup_datetime", [[f"{e}_longitude", f"{e}_latitude"] for e in ("pickup", "dropoff")]),
        ("2009-01", "Trip_Pickup_DateTime", [["Start_Lon", "Start_Lat"], ["End_Lon", "End_Lat"]]),
        (
            "2015-01",
            "tpep_pickup_datetime",
            [[f"{e}_longitude", f"{e}_latitude"] for e in ("pickup", "dropoff")],
        ),
    ],
)
def test_the_tlc_s_files_with_coordinates(ingest, shared, month, time, ends):
    path, zones = (
        shared / f"data/tlc/csv-heads/yellow_tripdata_{month}.csv",
        shared / "data/tlc/taxi_zones.zip",
    )
    columns = f'time = "{time}"\norigin = {ends[0]}\ndestination = {ends[1]}'
    result = ingest(str(path), f'zones = "{zones}"\nzone_id = "OBJECTID"', 'every = "year"', columns)
    with shapefile.Reader(zones) as reader:
        rings = [
            (str(z.record["OBJECTID"]), np.split(np.array(z.shape.points), z.shape.parts[1:])) for z in reader
        ]
    rows, feet = (
        pd.read_csv(path, skipinitialspace=True),
        pyproj.Transformer.from_crs("EPSG:4326", "EPSG:2263", always_xy=True).transform,
    )
    found = [zone_of(np.transpose(feet(rows[x], rows[y])), rings) for x, y in ends]
    assert routes(result) == Counter(route for route in zip(*found) if all(route))
    assert result.rows["read"] == len(rows) and result.rows["kept"] > 90


@pytest.mark.parametrize("year", [2009, 2014])
def test_the_documented_study_of_the_tlc_s_first_years(cli, shared, year):
    """2014 has the layout of 2010. The heads hold few midtown mornings, so all hours and places count."""
    study = blocks(Path(__file__).parents[2] / "docs/files.md", "toml")[-1].partition("[series]")[0]
    Path("s.toml").write_text(f"{study}[series]\nstart = {year}-01-01\nend = {year}-01-31")
    shutil.copy(
        shared / f"data/tlc/csv-heads/yellow_tripdata_{year}-01.csv", f"yellow_tripdata_{year}-01.parquet"
    )
    shutil.copy(shared / "data/tlc/taxi_zones.zip", ".")
    cli("ingest", "s.toml", "--source=.")
    assert 95 <= np.load("data/s/series.npz")["values"].sum() <= 99

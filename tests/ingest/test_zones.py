"""Files of zones and stations as they are really published."""

import json
import struct
import zipfile
from pathlib import Path

import pytest
import shapefile
from helpers import write

POINTS = 'time = "when"\norigin = ["x", "y"]\ndestination = ["x", "y"]'


def square(left):
    return [(left, 50), (left, 51), (left + 1, 51), (left + 1, 50), (left, 50)]


def write_shapefile(stem, names, encoding="utf-8"):
    with shapefile.Writer(stem, encoding=encoding) as writer:
        writer.field("id", "C")
        for left, name in enumerate(names, start=10):
            writer.poly([square(left)])
            writer.record(name)
    Path(f"{stem}.cpg").write_text(encoding)


def pack(*stems):
    with zipfile.ZipFile("z.zip", "w") as archive:
        for path in (path for stem in stems for path in Path().glob(f"{stem}.*")):
            archive.write(path, f"folder/{path}")


def geojson(zones):
    features = [
        {
            "properties": {"id": name},
            "geometry": {"type": "MultiPolygon", "coordinates": [[r] for r in rings]},
        }
        for name, rings in zones.items()
    ]
    return json.dumps({"features": features})


@pytest.fixture
def departures(ingest):
    """Ingest 100 trips in the first square, 200 in the second and so on, and count them by zone."""
    write(*(f"2024-01-01,{9.3 + i},50.5" for i in range(1, 5) for _ in range(100 * i)), header="when,x,y")

    def run(zones, status=0):
        result = ingest(source=f'zones = "{zones}"', columns=POINTS, status=status)
        return result.err if status else {origin: n for (_, origin, _), n in result.cells.items()}

    return run


def test_a_deleted_record_does_not_shift_the_ids(departures):
    write_shapefile("z", "ABCD")
    table = bytearray(Path("z.dbf").read_bytes())
    table[struct.unpack_from("<H", table, 8)[0]] = ord("*")
    Path("z.dbf").write_bytes(table)
    assert departures("z.shp") == {"B": 200, "C": 300, "D": 400}


def test_a_zip_s_code_page_is_used(departures):
    write_shapefile("layer", ["A", "Юг", "Ёж", "Яр"], "cp1251")
    pack("layer")
    assert departures("z.zip") == {"A": 100, "Юг": 200, "Ёж": 300, "Яр": 400}


def test_a_zip_of_two_layers_is_a_question(departures):
    write_shapefile("wards", "ABCD")
    write_shapefile("towns", "EFGH")
    pack("wards", "towns")
    assert "layers folder/wards.shp, folder/towns.shp; unzip it" in departures("z.zip", status=2)


def test_invalid_polygons_are_mended_and_null_ids_refused(departures):
    bow_tie = [(10, 50), (10, 51), (11, 50), (11, 51), (10, 50)]
    Path("z.json").write_text(geojson({"A": [bow_tie], "B": [square(11), square(11.1)]}))
    assert departures("z.json") == {"A": 100, "B": 200}
    Path("z.json").write_text(geojson({"A": [square(10)], None: [square(11)]}))
    assert "1 polygon with no 'id'" in departures("z.json", status=2)


def test_zones_are_fetched_again_when_their_address_changes(departures, host):
    for year, name in ((2010, "Old"), (2020, "New")):
        host.files["z.json"] = geojson({name: [square(10)]}).encode()
        assert departures(f"{host.url}/{year}/z.json") == {name: 100}


@pytest.mark.parametrize("place", ["station_information.json", "gbfs.json", "gtfs.zip"])
def test_stations_from_a_feed(ingest, host, place):
    stations = [{"station_id": name, "lon": 10.5 + i, "lat": 50.5} for i, name in enumerate("ab")]
    feeds = [{"name": "station_information", "url": f"{host.url}/station_information.json"}]
    host.files["station_information.json"] = json.dumps({"data": {"stations": stations}}).encode()
    host.files["gbfs.json"] = json.dumps({"data": {"en": {"feeds": feeds}}}).encode()
    with zipfile.ZipFile("gtfs.zip", "w") as archive:
        archive.writestr("stop_times.txt", "trip_id,stop_id\n1,a\n")
        archive.writestr("stops.txt", "stop_id,stop_lat,stop_lon\na,50.5,10.5\nb,50.5,11.5\n")
    Path("z.json").write_text(geojson({"West": [square(10)], "East": [square(11)]}))
    write("2024-01-01,a,b")
    address = place if place.endswith("zip") else f"{host.url}/{place}"
    for _ in ("fetched", "from the stored copy"):
        result = ingest(source=f'zones = "z.json"\nstations = "{address}"')
        assert result.cells == {("2024-01-01", "West", "East"): 1}
        host.files.clear()

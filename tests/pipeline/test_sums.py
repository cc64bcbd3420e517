"""A study's named sums, and `dmfm export`."""

import sqlite3
from pathlib import Path

import numpy as np
import openmatrix
import openpyxl
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city
from numpy.testing import assert_allclose

import dmfm

SUMS = """
[sums.mornings]
origins = "districts.csv"
destinations = "districts.csv"
every = "day"
hours = [7, 10]
[sums.line]
routes = "line.csv"
[sums.days]
every = "day"
"""
DISTRICTS = {"s00": "=north", "s01": "=north", "s02": "007", "s03": "007"}
LINE = pd.DataFrame(
    {
        "origin": ["s00", "s00", "s01"],
        "destination": ["s02", "s01", "s02"],
        "group": "a",
        "weight": [2.5, 1, 1],
    }
)
COLUMNS = ["DMFMX", "DMFMX-lo-95", "DMFMX-lo-80", "DMFMX-hi-80", "DMFMX-hi-95"]


def set_up(keys=SUMS, until="2024-01-16", **options):
    rows = city(days=17, **({"places": 4, "rate": 80} | options))[0]
    rows[rows.when < until].to_parquet("t.parquet")
    Path("s.toml").write_text(HOURLY_STUDY + keys)
    pd.Series(DISTRICTS, name="group").rename_axis("place").to_csv("districts.csv")
    LINE.to_csv("line.csv", sep=";", decimal=",", index=False)


@pytest.mark.parametrize(
    ("keys", "options"), [("", {}), ("sparse = true\n", {"places": 30, "rate": 3})], ids=["dense", "sparse"]
)
def test_the_files_an_export_and_the_library_agree(cli, monkeypatch, keys, options):
    set_up(keys + SUMS, **options)
    cli("forecast", "s.toml")
    forecast = dmfm.DMFMX().fit(dmfm.Panel.from_study("s.toml")).forecast(24)
    asked = {
        "mornings": {"origins": DISTRICTS, "destinations": DISTRICTS, "every": "day", "hours": (7, 10)},
        "line": {"routes": LINE},
        "days": {"every": "day"},
    }
    forecast.interval()  # which makes the fits behind the record
    Path("t.parquet").unlink()
    monkeypatch.setattr("dmfm.DMFMX.learn", None)
    for name, arguments in asked.items():
        cli("export", "s.toml", "--sum", name, "-o", "out.csv")
        assert Path("out.csv").read_text() == Path(f"reports/s/sums/{name}.csv").read_text()
        cli("export", "s.toml", "--sum", name, "-o", "out.parquet")
        listed = pd.read_parquet("out.parquet").query("destination != 'other'")
        ours = forecast.aggregate(**arguments).to_frame([80, 95]).set_index(["unique_id", "ds"])
        assert_allclose(ours.loc[list(zip(listed.unique_id, listed.ds)), COLUMNS], listed[COLUMNS], atol=1e-9)
    cli("export", "s.toml", "-o", "out.csv")
    assert Path("out.csv").read_text() == Path("reports/s/forecast.csv").read_text()


def test_sums_are_archived_delivered_and_held_with_the_forecast(cli):
    keys = SUMS + '[publish]\ndatabase = "sqlite:///f.db"\n'
    set_up(keys)
    cli("forecast", "s.toml")
    published = Path("reports/s/sums/mornings.csv").read_text()
    delivered = pd.read_sql("SELECT * FROM od_forecast_sums WHERE name = 'mornings'", sqlite3.connect("f.db"))
    archived = pd.read_parquet("reports/s/issued-sums").query("name == 'mornings'")
    assert_allclose(
        [delivered["mean"], archived.DMFMX], [pd.read_csv("reports/s/sums/mornings.csv").DMFMX] * 2
    )

    set_up(keys + '[checks]\nsum_places = "hold"\n', "2024-01-17")
    Path("districts.csv").write_text("place,group\ns00,a\ns99,a\n")
    assert "s99" in cli("forecast", "s.toml", status=3).err
    assert Path("reports/s/sums/mornings.csv").read_text() == published
    set_up(keys, "2024-01-17")
    assert "is held" in cli("export", "s.toml", "--sum=mornings", "-o", "out.csv").err
    assert Path("out.csv").read_text() == published

    set_up(keys.replace(SUMS, ""), "2024-01-16")
    cli("forecast", "s.toml")
    assert not list(Path("reports/s/sums").iterdir()) and len(list(Path("data/s/outputs").iterdir())) == 1
    assert pd.read_sql("SELECT * FROM od_forecast_sums", sqlite3.connect("f.db")).empty


def test_matrices_keep_their_labels(cli):
    set_up()
    cli("forecast", "s.toml")
    means = pd.read_csv("reports/s/sums/mornings.csv").DMFMX.to_numpy().reshape(2, 2)
    flags = ["--origins=districts.csv", "--destinations=districts.csv", "--every=day", "--hours=7,10"]
    cli("export", "s.toml", *flags, "-o", "m.xlsx")
    (sheet,) = openpyxl.load_workbook("m.xlsx")
    assert sheet.title == "2024-01-16" and [(cell.value, cell.data_type) for cell in sheet[1][1:]] == [
        ("=north", "s"),
        ("007", "s"),
    ]
    assert sheet["A1"].value == "origin (07:00 to 10:00)"
    assert_allclose([row[1:] for row in list(sheet.values)[1:]], means)
    cli("export", "s.toml", *flags, "-o", "m.omx")
    with openmatrix.open_file("m.omx") as file:
        assert_allclose(np.array(file["2024-01-16"]), means)
        assert file.map_entries("zones") == [1, 2] and file.map_entries("ids") == [b"=north", b"007"]
    Path("zones.csv").write_text("place,group\ns00,12\ns01,5\ns02,5\n")
    cli("export", "s.toml", "--origins=zones.csv", "--end=2024-01-16 02:00", "-o", "m.omx")
    with openmatrix.open_file("m.omx") as file:
        assert (
            file.mapping("origins") == {12: 0, 5: 1}
            and tuple(file.shape()) == (2, 4)
            and len(file.list_matrices()) == 3
        )


def test_what_cannot_be_exported_leaves_no_file(cli, monkeypatch):
    set_up()
    assert "no published forecast" in cli("export", "s.toml", "-o", "out/m.csv", status=2).err
    cli("forecast", "s.toml")
    monkeypatch.setattr("dmfm.report.export.MOST_WORKBOOK_CELLS", 100)
    Path("twice.csv").write_text("place,group\ns00,a\ns00,b\n")
    Path("slip.csv").write_text("place,group\ns00,North\ns01,north\n")
    for flags, cause in {
        "-o out/m.csv --origins slip.csv": "both North and north",
        "-o out/m.xlsx": "too large for a workbook",
        "-o out/m.pdf": "kind of file",
        "-o out/m.csv --every month": "needs a horizon of 384",
        "-o out/m.csv --start 2024-03-01 --end 2024-03-01 --every all": "needs a horizon of 1104",
        "-o out/m.csv --sum morning": "did you mean 'mornings'",
        "-o out/m.csv --origins twice.csv": "in both a and b",
        "-o out/m.csv --origins none.csv": "none.csv cannot be opened",
        "-o out/m.csv --data-dir elsewhere": "--data-dir",
    }.items():
        assert cause in cli("export", "s.toml", *flags.split(), status=2).err
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('[sums.x]\nevry = "day"', "[sums.x]: unknown key 'evry'"),
        ("[sums.x]\nhours = 7", "[sums.x] hours: got 7"),
        ('[sums."../x"]', "a name that can be a file's"),
        ('[sums.x]\norigins = "al"', "names al, which does not exist"),
        ('[sums.x]\nevery = "month"', "[sums.x]: the forecast runs from"),
    ],
)
def test_a_wrong_sum_is_named_and_nothing_is_published(cli, keys, cause):
    set_up(keys + '\n[forecast]\nmethod = "SeasonalMean"')
    assert cause in cli("forecast", "s.toml", status=2).err and not Path("reports/s/forecast.csv").exists()

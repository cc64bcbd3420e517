"""One pass through each library that dmfm depends on. CI also runs this on their lowest allowed versions."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import shapefile
from helpers import trips, write

import dmfm


@pytest.mark.slow
def test_a_whole_run_says_nothing_but_our_own_lines(cli, host, tmp_path):
    for month in ("2023-01", "2023-02"):
        host.publish(month)
    host.study(tmp_path, rest='holidays = "US"')
    done = subprocess.run(
        [sys.executable, "-m", "dmfm", "run", "s.toml"],
        env=os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    ours = ("Files", "Download", "Aggregate", "Starting", "Backtest", "Writing")
    assert not [line for line in done.stderr.splitlines() if not line.startswith(ours)]
    assert json.loads(Path("reports/s/manifest.json").read_text())["rows"]["kept"] == 40_000
    assert pd.read_csv("reports/s/rmse.csv")["rmse"].count() == 18
    assert "function drawChart" in Path("reports/s/index.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.json", "t.parquet"])
def test_each_format_goes_from_init_to_a_series(cli, name):
    frame = trips().drop(columns="n").replace({"a": "東京都新宿駅", "b": "大阪市梅田駅", "c": "名古屋"})
    {
        "t.csv": lambda: frame.to_csv(name, index=False, encoding="cp932"),
        "t.xlsx": lambda: frame.to_excel(name, index=False, engine="openpyxl"),
        "t.json": lambda: frame.to_json(name, orient="records", date_format="iso"),
        "t.parquet": lambda: frame.to_parquet(name),
    }[name]()
    cli("init", name, "-o", "s.toml")
    assert (
        "3,000 rows read" in cli("ingest", "s.toml").out
        and "名古屋" in dmfm.Panel.from_study("s.toml").origins
    )


def test_a_shapefile_s_names_are_read_in_its_own_encoding(ingest):
    with shapefile.Writer("zones", encoding="cp1251") as zones:
        zones.field("id", "C")
        for west, name in enumerate(["Север", "Юг"], start=10):
            zones.poly([[(west, 50), (west, 51), (west + 1, 51), (west + 1, 50), (west, 50)]])
            zones.record(name)
    Path("zones.cpg").write_text("cp1251")
    write("2024-01-01 08:00,10.5,50.5,11.5,50.5", header="when,x1,y1,x2,y2")
    columns = 'time = "when"\norigin = ["x1", "y1"]\ndestination = ["x2", "y2"]'
    assert ingest(source='zones = "zones.shp"', columns=columns).cells == {("2024-01-01", "Север", "Юг"): 1}

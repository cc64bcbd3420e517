"""Other people's files, each against a calculation in pandas."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmfm
from dmfm.ingest.panel_file import load_panel

YELLOW, GREEN = (
    ("tpep_pickup_datetime", "PULocationID", "DOLocationID"),
    ("lpep_pickup_datetime", "PULocationID", "DOLocationID"),
)
FILES = {
    "od/us_flights_2001.parquet": ("date", "origin", "destination"),
    "od/us_states_daily.parquet": ("date", "geoid_o", "geoid_d", "visitor_flows"),
    "od/bengaluru_metro_hourly.parquet": ("Date", "Origin Station", "Destination Station", "Ridership"),
    "od/bart_monthly.parquet": ("month", "entry", "exit", "avg_riders"),
    "messy/tgv_semicolon_bom.csv": (
        "Date",
        "Gare de départ",
        "Gare d'arrivée",
        "Nombre de circulations prévues",
    ),
    "messy/Healthy Ride 2017-Q2.csv": ("Starttime", "From station id", "To station id"),
    "messy/oslo_2024-01.csv": ("started_at", "start_station_id", "end_station_id"),
    "tlc/green_tripdata_2020-04.parquet": GREEN,
    "tlc/green_tripdata_2023-02.parquet": GREEN,
    "tlc/green_tripdatasample_2020-04.csv": GREEN,
    "tlc/fhv_tripdatasample_2020-04.csv": ("pickup_datetime", "PUlocationID", "DOlocationID"),
    "tlc/fhvhv_tripdatasample_2020-04.csv": ("pickup_datetime", "PULocationID", "DOLocationID"),
    "tlc/yellow_tripdatasample_2020-04.csv": YELLOW,
    "tlc/yellow_2017_sample.csv": YELLOW,
    "tlc/yellow_2025-01_five_rows.parquet": YELLOW,
    "tlc/csv-heads/yellow_tripdata_2016-07.csv": YELLOW,
    "tlc/csv-heads/yellow_tripdata_2017-01.csv": YELLOW,
}


def assert_counts(series, period, origin, destination, amount):
    expected = amount.groupby([period, origin.astype(str), destination.astype(str)]).sum()
    counts = series.to_frame().query("count > 0").astype({"origin": str, "destination": str})
    ours = counts.set_index(["time", "origin", "destination"])["count"]
    np.testing.assert_array_equal(ours, expected.reindex(ours.index))
    in_series = expected[expected.index.isin(pd.DatetimeIndex(series.times), level=0)].reset_index(name="n")
    is_named = in_series.iloc[:, 1].isin(series.origins) & in_series.iloc[:, 2].isin(series.destinations)
    assert ours.sum() == in_series.n[is_named].sum()
    assert series.values.sum() > 0


@pytest.mark.parametrize("name", FILES)
def test_init_then_ingest(cli, shared, name):
    path, (time, origin, destination, *count) = shared / "data" / name, FILES[name]
    text = cli("init", path).out
    assert tomllib.loads(text)["source"].get("count") == (count[0] if count else None)
    Path("s.toml").write_text(text, "utf-8")
    series = dmfm.Panel.from_study("s.toml")
    if path.suffix == ".parquet":
        rows = pd.read_parquet(path)
    else:
        rows = pd.read_csv(
            path,
            sep=";" if "tgv" in name else ",",
            dtype=str,
            usecols=FILES[name],
            index_col=False,
            encoding_errors="replace",
        )
    when = pd.to_datetime(rows[time], format="mixed").dt.tz_localize(None) + pd.to_timedelta(
        rows.get("Hour", 0), "h"
    )
    period = series.calendar.period.floor(when.to_numpy())
    rows = rows.assign(**{end: rows[end].astype(str) for end in (origin, destination)})
    for end, places in ((origin, series.origins), (destination, series.destinations)):
        rows.loc[rows[end].notna() & ~rows[end].isin(places), end] = series.pool
    assert_counts(
        series,
        period,
        rows[origin],
        rows[destination],
        rows[count[0]].astype(float) if count else pd.Series(1, rows.index),
    )
    assert series.provenance.rows.read == len(rows)


@pytest.mark.parametrize(("month", "strays"), [("2020-04", 6), ("2023-02", 26)])
def test_original_tlc_files_through_an_edited_built_in_study(cli, shared, month, strays):
    text = cli("init", "--from", "nyc-taxi").out.replace("yellow_", "green_").replace("tpep_", "lpep_")
    text = text.replace("2015-01-06", f"{month}-01").replace("2017-12-29", f"{month}-28")
    Path("s.toml").write_text(text.replace("places =", "# places =").replace("hours =", "# hours ="))
    assert (
        f" {strays} dropped: outside the file's period"
        in cli("ingest", "s.toml", "--source", shared / "data/tlc").out
    )
    rows = pd.read_parquet(shared / f"data/tlc/green_tripdata_{month}.parquet").query("not total_amount < 0")
    series = load_panel(Path("data/s/series.npz"))
    assert_counts(
        series, rows[GREEN[0]].dt.floor("D"), rows[GREEN[1]], rows[GREEN[2]], pd.Series(1, rows.index)
    )


def test_weekday_morning_pickups(ingest, shared):
    columns = 'time = "{}"\norigin = "{}"\ndestination = "{}"'.format(*YELLOW)
    result = ingest(
        str(shared / "data/tlc/yellow_2017_sample.csv"),
        columns=columns,
        series='hours = [7, 10]\ndays = "business"',
    )
    assert result.series.values.sum() == 2496
    old = ingest(str(shared / "data/tlc/csv-heads/yellow_tripdata_2009-01.csv"), columns=columns, status=2)
    assert "coordinates and no zone ids" in old.err


def test_the_header_only_month(ingest, shared):
    columns = 'time = "started_at"\norigin = "start_station_id"\ndestination = "end_station_id"'
    result = ingest(str(shared / "data/messy/oslo_*.csv"), columns=columns)
    assert result.series.values.sum() + result.rows["dropped"]["unfinished last period"] == 2999
    assert "no rows" in ingest(str(shared / "data/messy/oslo_header_only.csv"), columns=columns, status=2).err


def test_the_whole_city_by_the_hour(cli, shared):
    paths = sorted(shared.glob("data/tlc/green_tripdata_2023-0[123].parquet"))
    cli("init", *paths, "-o", "s.toml")
    cli("forecast", "s.toml")
    rows = pd.concat(map(pd.read_parquet, paths)).query(f"'2023-01-01' <= {GREEN[0]} < '2023-04-01'")
    expected = rows.groupby([rows[GREEN[0]].dt.floor("h"), *GREEN[1:3]]).size().reset_index()
    counts = pd.read_parquet("data/s/counts.parquet").astype({"origin": int, "destination": int})
    assert counts.to_numpy().tolist() == expected.to_numpy().tolist()
    places = pd.read_csv("reports/s/places.csv")
    assert len(places) == 24 * len({*rows[GREEN[1]], *rows[GREEN[2]]}) and places.departures.sum() > 1500

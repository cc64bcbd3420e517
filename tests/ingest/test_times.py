"""Times mean the same on every machine, whatever wrote the file."""

import os
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import write

HOURLY = 'every = "hour"'


def in_columns(*names):
    return f'time = {list(names)}\norigin = "from"\ndestination = "to"'


def times_of(result):
    return [time for time, _, _ in result.cells]


def test_spark_s_times_are_instants(ingest):
    table = pa.table(
        {"when": pd.date_range("2024-03-01 13:30", periods=2), "from": ["a"] * 2, "to": ["b"] * 2}
    )
    pq.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    result = ingest("t.parquet", 'timezone = "America/New_York"', HOURLY)
    assert times_of(result) == ["2024-03-01 08:00", "2024-03-02 08:00"]
    assert "are in UTC; set timezone" in ingest("t.parquet").err


@pytest.mark.parametrize(("zone", "hour"), [(None, "08"), ("UTC", "03")])
def test_int96_times_that_arrow_describes(ingest, zone, hour):
    table = pa.table({"when": [pd.Timestamp("2024-03-01 08:30", tz=zone)], "from": ["a"], "to": ["b"]})
    pq.write_table(table, "t.parquet", flavor="spark")
    assert times_of(ingest("t.parquet", 'timezone = "America/New_York"', HOURLY)) == [f"2024-03-01 {hour}:00"]


@pytest.mark.parametrize("machine", ["America/Los_Angeles", "Asia/Tokyo"])
def test_a_zoned_date_and_an_hour(ingest, machine):
    days = pd.date_range("2024-03-01", periods=2, tz="Europe/Oslo")
    pd.DataFrame({"day": days, "hour": 8, "from": "a", "to": "b"}).to_parquet("t.parquet")
    ingest("t.parquet", series=HOURLY, columns=in_columns("day", "hour"))
    command = [sys.executable, "-m", "dmfm", "ingest", "s.toml", "--data-dir=other"]
    subprocess.run(command, env=os.environ | {"TZ": machine}, check=True, capture_output=True)
    assert np.load("other/s/series.npz")["times"][0] == np.datetime64("2024-03-01T08")


@pytest.mark.parametrize("day", ["2024-02-29T23:00:00Z", "2024-03-01T00:00:00Z", "2024-03-01"])
def test_a_date_written_in_utc_beside_a_local_hour(ingest, day):
    write(f"{day},8,a,b", header="day,hour,from,to")
    result = ingest(source='timezone = "Europe/Oslo"', series=HOURLY, columns=in_columns("day", "hour"))
    assert times_of(result) == ["2024-03-01 08:00"]


@pytest.mark.parametrize("kind", ["xlsx", "csv", "parquet"])
def test_hours_that_drifted_just_short(ingest, kind):
    stamps = [datetime(2024, 1, 1) + timedelta(hours=h, milliseconds=-(h > 20)) for h in range(72)]
    table = pd.DataFrame({"when": stamps, "from": "a", "to": "b"})
    {"xlsx": table.to_excel, "csv": table.to_csv, "parquet": table.to_parquet}[kind](f"t.{kind}")
    assert ingest(f"t.{kind}", series=HOURLY).series.values.ravel().tolist() == [1] * 72


def test_the_last_moment_of_a_day_stays_in_it(ingest):
    write("2024-01-01 23:59:59.999,a,b", "2024-01-02 23:59:59.999,a,b")
    assert times_of(ingest()) == ["2024-01-01", "2024-01-02"]
    write("2024-01-01 08:12:13.5,a,b", "2024-01-01 23:59:59.999,a,b")
    assert times_of(ingest()) == ["2024-01-01"]


@pytest.mark.parametrize(
    "serials", [["45352", "45352.083333"], ["45352.0", "45352.0833"], ["45352", '"45352,08333"']]
)
def test_a_spreadsheet_s_serial_numbers(ingest, serials):
    write(*(f"{serial},a,b" for serial in serials))
    assert times_of(ingest(series=HOURLY)) == ["2024-03-01 00:00", "2024-03-01 02:00"]


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_epochs_in_any_unit(ingest, unit):
    write(f"{1709281800 * unit},a,b")
    assert times_of(ingest(source='time_format = "epoch"', series=HOURLY)) == ["2024-03-01 08:00"]


@pytest.mark.parametrize(
    ("header", "written", "every", "label"),
    [
        ("year", "2015", "year", "2015"),
        ("period", "2015 Q2", "quarter", "2015-Q2"),
        ("period", "Q2/2015", "quarter", "2015-Q2"),
        ("period", "2015M02", "month", "2015-02"),
        ("period", "2015-W03", "week", "2015-01-12"),
        ("day", "2015年2月3日", "day", "2015-02-03"),
        ("year,month", "2015,2", "month", "2015-02"),
        ("year,month", "2015.0,Feb", "month", "2015-02"),
        ("Year,Quarter", "2015,2", "month", "2015-04"),
        ("year,week", "2015,3", "day", "2015-01-12"),
        ("y,m,d", "2015,2,3", "day", "2015-02-03"),
        ("y,m,d,h,min", "2015,2,3,7,5", "5min", "2015-02-03 07:05"),
        ("date,hour,minute", "13/2/2015,7,30", "30min", "2015-02-13 07:30"),
    ],
)
def test_periods_by_name_and_times_in_parts(ingest, header, written, every, label):
    write(f"{written},a,b", header=f"{header},from,to")
    assert times_of(ingest(series=f'every = "{every}"', columns=in_columns(*header.split(",")))) == [label]


def test_typed_columns_read_as_people_would_write_them(ingest):
    table = {
        "when": pa.array([datetime(2024, 3, 1)] * 4),
        "from": pa.array([1, 1, 1, 20]).cast(pa.decimal128(38, 9)),
        "to": pa.array(["Tøyen".encode()] * 4),
        "share": pa.array([0.1, 0.2, 0.2, 0.2], pa.float32()),
        "test": [False, True, False, None],
    }
    pq.write_table(pa.table(table), "t.parquet")
    result = ingest("t.parquet", 'drop = [["share", "=", 0.1], ["test", "=", true]]')
    assert result.cells == {("2024-03-01", "1", "Tøyen"): 1, ("2024-03-01", "20", "Tøyen"): 1}
    assert result.rows["dropped"] == {"share = 0.1": 1, "test = true": 1}
    write(
        *(f"2024-03-01,a,b,{flag}" for flag in ("TRUE", "1", "yes", "false", "0.0", "")),
        header="when,from,to,test",
    )
    assert ingest(source='drop = [["test", "=", true]]').rows["dropped"] == {"test = true": 3}

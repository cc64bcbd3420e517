"""The series ends where the data does."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import trips, write
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal


def last_of(result):
    return result.series.calendar.period.labels(result.series.times)[-1]


@pytest.mark.parametrize(
    ("every", "cut", "last"),
    [
        ("hour", "2024-03-20 14:25", "2024-03-20 13:00"),
        ("day", "2024-03-20 14:25", "2024-03-19"),
        ("day", "2024-03-20 22:00", "2024-03-19"),
        ("week", "2024-03-24 00:00", "2024-03-11"),
        ("month", "2024-03-31 00:00", "2024-02"),
        ("quarter", "2024-04-20 00:00", "2024-Q1"),
    ],
)
def test_an_unfinished_last_period_is_set_aside_counted_and_named(ingest, every, cut, last):
    table = trips(size=200_000).query(f"when < '{cut}'")
    table.to_parquet("t.parquet")
    result = ingest("t.parquet", series=f'every = "{every}"')
    assert last_of(result) == last
    assert result.series.values.sum() + result.rows["dropped"]["unfinished last period"] == len(table)
    assert f"unfinished last period, {result.series.provenance.incomplete_period}" in result.err
    obeyed = ingest("t.parquet", series=f'every = "{every}"\nend = {cut[:10]}')
    assert obeyed.series.values.sum() == len(table) and "looks incomplete" in obeyed.err


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([0.02, 0.1, 0.3, 1]))
def test_a_quiet_last_day_is_not_unfinished(ingest, seed, share):
    table = trips(seed, 30_000, 30)
    is_last = table["when"] >= "2024-01-30"
    table[~is_last | (np.random.default_rng(seed).random(len(table)) < share)].to_parquet("t.parquet")
    assert last_of(ingest("t.parquet")) == "2024-01-30"


def test_months_that_make_only_part_of_a_year(ingest):
    write(*(f"{month},a,b" for month in pd.period_range("2021-01", "2023-11", freq="M")))
    assert last_of(ingest(series='every = "year"')) == "2022"
    assert last_of(ingest(series='every = "quarter"')) == "2023-Q3"
    assert last_of(ingest(series='every = "month"')) == "2023-11"


def test_a_period_that_was_not_over_when_the_file_was_written(ingest):
    write(*(f"2024-0{month},a,b" for month in range(1, 7)))
    assert last_of(ingest(series='every = "month"')) == "2024-06"
    os.utime("t.csv", (mid_june := pd.Timestamp("2024-06-15").timestamp(), mid_june))
    result = ingest(series='every = "month"')
    assert last_of(result) == "2024-05" and "was not over" in result.err


def test_a_growing_month_is_not_padded(cli):
    today = pd.Timestamp.now("UTC").tz_localize(None).normalize()
    days = pd.date_range(today.replace(day=1) - pd.DateOffset(months=1), today)
    for month, own in days.groupby(days.strftime("%Y-%m")).items():
        write(*(f"{day:%F},a,b,900" for day in own), header="when,from,to,n", name=f"{month}.csv")
    source = 'url = "{year}-{month}.csv"\ntime = "when"\norigin = "from"\ndestination = "to"\ncount = "n"'
    Path("s.toml").write_text(f'[source]\n{source}\n[series]\nstart = {days[0]:%F}\nend = "latest"')
    cli("forecast", "s.toml")
    forecast = pd.read_csv("reports/s/forecast.csv")
    assert forecast["ds"][0] == f"{today:%F}" and forecast["DMFMX"].between(890, 910).all()


@pytest.mark.parametrize(
    "strays", [["2025-02-01"], ["2024-02-03"], ["2001-01-01", "2030-05-05", "2088-01-01"]]
)
def test_stray_dates_are_set_aside(ingest, strays):
    table = trips(days=30)
    pd.concat([table, table[: len(strays)].assign(when=pd.to_datetime(strays))]).to_csv("t.csv")
    result = ingest()
    assert len(result.series.times) == 30 and result.rows["dropped"] == {
        "dated far from the rest": len(strays)
    }
    assert all(day in result.err for day in strays)


def test_a_system_that_reopens_is_not_a_stray(ingest):
    table = trips(days=30)
    spring = table.query("when < '2024-01-04'").assign(when=lambda t: t["when"] + pd.Timedelta(days=120))
    pd.concat([table, spring]).to_csv("t.csv")
    assert last_of(ingest()) == "2024-05-02"


def test_weeks_start_where_the_rows_or_the_study_say(ingest):
    write(*(f"{day:%F},a,b" for day in pd.date_range("2024-01-07", periods=6, freq="W-SUN")))
    for start in ("", "start = 2024-01-01"):
        assert ingest(series=f'every = "week"\n{start}').series.times[0] == np.datetime64("2024-01-07")
    write(*(f"{day:%F},a,b" for day in pd.date_range("2024-01-06", periods=21)))
    assert ingest(series='every = "week"\nweek_start = "Saturday"').series.values.ravel().tolist() == [
        7,
        7,
        7,
    ]
    assert "the first period, 2024-01-01, lacks its first days" in ingest(series='every = "week"').err


def test_a_timezone_that_changes_nothing_or_is_needed_warns(ingest):
    write("2024-01-01 08:00,a,b")
    assert "changes nothing" in ingest(source='timezone = "Europe/Oslo"').err
    write("2024-01-01T08:00Z,a,b", "2024-01-01T09:00+01:00,a,b")
    assert "several zones" in ingest().err and "warning" not in ingest(source='timezone = "Europe/Oslo"').err


FINER_AND_COARSER = [
    ("5min", "30min"),
    ("15min", "hour"),
    ("hour", "day"),
    ("30min", "week"),
    ("day", "month"),
    ("month", "quarter"),
    ("quarter", "year"),
]
IN_PANDAS = {
    "30min": "30min",
    "hour": "h",
    "day": "D",
    "week": "W-MON",
    "month": "MS",
    "quarter": "QS",
    "year": "YS",
}


@pytest.mark.parametrize("machine", ["UTC", "America/Los_Angeles", "Asia/Kolkata"])
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(FINER_AND_COARSER), st.sampled_from(["csv", "parquet"]))
def test_summing_to_a_coarser_period_equals_ingesting_at_it(
    ingest, monkeypatch, machine, seed, periods, kind
):
    (fine, coarse), table = periods, trips(seed, 500, 400 if "quarter" in periods else 100)
    table["when"] = table["when"].dt.tz_localize("UTC")
    table.to_csv("t.csv") if kind == "csv" else table.to_parquet("t.csv")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", machine)
        time.tzset()
        span = f"start = 2024-01-01\nend = {table['when'].max() + pd.Timedelta(days=1):%F}"
        small, large = (
            ingest(source='count = "n"\ntimezone = "Europe/Oslo"', series=f'every = "{every}"\n{span}').series
            for every in (fine, coarse)
        )
    time.tzset()
    rule = {"rule": IN_PANDAS[coarse], "closed": "left", "label": "left"}
    summed = pd.DataFrame(small.values.reshape(len(small.times), -1), small.times).resample(**rule).sum()
    assert_array_equal(summed.index, large.times)
    assert_array_equal(summed, large.values.reshape(len(large.times), -1))
    local = table.set_index(table["when"].dt.tz_convert("Europe/Oslo").dt.tz_localize(None))["n"]
    assert_array_equal(summed.sum(axis=1), local.resample(**rule).sum().reindex(summed.index, fill_value=0))

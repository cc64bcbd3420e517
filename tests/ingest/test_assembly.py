"""From rows to the series: calendars, places, filters and limits."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import trips, write
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dmfm.provenance import Unreadable


@pytest.mark.parametrize(
    ("every", "unit", "shown"),
    [("hour", "h", "%F %H:%M"), ("day", "D", "%F"), ("week", "W", "%F"), ("month", "M", "%Y-%m")],
)
def test_periods_hours_and_business_days_match_pandas(ingest, every, unit, shown):
    table = trips()
    table.to_parquet("t.parquet")
    result = ingest(
        "t.parquet",
        'count = "n"',
        f'every = "{every}"\nhours = [7, 10]\ndays = "business"\nholidays = "DE-BY"\nend = 2024-04-29',
    )
    holidays = pd.to_datetime(["2024-01-01", "2024-03-29", "2024-04-01"])
    when = table["when"].dt
    table = table[when.hour.between(7, 9) & (when.day_of_week < 5) & ~when.normalize().isin(holidays)]
    period = table["when"].dt.to_period(unit).dt.start_time.dt.strftime(shown)
    assert result.cells == table.groupby([period, "from", "to"])["n"].sum().to_dict()
    assert result.rows["kept"] == len(table)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(1, 5), st.booleans())
def test_row_order_and_the_split_into_files_never_matter(ingest, seed, parts, by_time):
    table = trips(seed, 300, 40).assign(n=lambda t: t["n"] / 4)
    shutil.rmtree("parts", ignore_errors=True)
    Path("parts").mkdir()
    options = {"source": 'count = "n"', "series": "top = 2"}
    table.to_csv("t.csv", date_format="%d/%m/%Y %H:%M")
    mixed = table.sort_values("when") if by_time else table.sample(frac=1, random_state=seed)
    for index, rows in enumerate(np.array_split(np.arange(len(table)), parts)):
        mixed.iloc[rows].to_csv(f"parts/{index}.csv", date_format="%d/%m/%Y %H:%M")
    whole, split = ingest(**options), ingest("parts/*.csv", **options)
    assert whole.cells == split.cells and whole.rows == split.rows


def test_top_places_are_ranked_on_the_training_span_only(ingest):
    write(
        *(f"2024-01-0{day},a,b" for day in range(1, 7)),
        "2024-01-02,b,a",
        "2024-01-03,c,a",
        *["2024-01-09,c,z"] * 50,
    )
    series = ingest(series="top = 2").series
    assert series.origins == series.destinations == ["a", "b"]


def test_origins_and_destinations_may_differ(ingest):
    write("2024-01-01,EWR,10", "2024-01-01,JFK,9", "2024-01-01,JFK,9", "2024-01-01,JFK,8", "2024-01-03,JFK,8")
    for keys, expected in {
        "": (["EWR", "JFK"], ["8", "9", "10"]),
        "top = [1, 1]": (["JFK"], ["9"]),
        'origins = ["JFK", "EWR"]\ndestinations = [10, 8]': (["JFK", "EWR"], ["10", "8"]),
    }.items():
        series = ingest(series=keys).series
        assert (series.origins, series.destinations) == expected


def test_aliases_filters_and_blanks_are_all_counted(ingest):
    write(
        "2024-01-01,a,a,5,member",
        "2024-01-01,a,a,-5,member",
        "2024-01-01,a,a,,member",
        "2024-01-01,,a,1,member",
        header="when,from,to,fare,kind",
    )
    write(
        "2024-01-01,a,a,5,staff",
        "2024-01-01,a,a,5,",
        ",a,a,5,casual",
        header="Started,from,to,fare,kind",
        name="u.csv",
    )
    result = ingest(
        "*.csv",
        'aliases = {when = ["started"]}\ndrop = [["fare", "<", 0], ["kind", "not in", ["member", "casual"]]]',
    )
    assert result.cells == {("2024-01-01", "a", "a"): 2}
    assert result.rows["dropped"] == {
        "fare < 0": 1,
        "kind not in member, casual": 2,
        "blank origin or destination": 1,
        "blank time": 1,
    }


def test_a_few_unreadable_rows_are_counted_with_an_example(ingest):
    write(
        *["2024-01-01,a,a,1"] * 300,
        "soon,a,a,1",
        "2024-01-01,a,a,many",
        "2024-01-01,a,a,-1",
        header="when,from,to,n",
    )
    result = ingest(source='count = "n"')
    assert result.rows["dropped"] == {"unreadable count": 2, "unreadable time": 1}
    assert Unreadable("t.csv", "unreadable time", 1, "soon") in result.series.provenance.unreadable
    assert "3 of 303 rows" in ingest(source='count = "n"\nmax_unreadable = 0', status=2).err


def test_empty_periods_are_named(ingest):
    write(*(f"2024-01-{day:02d},a,a" for day in range(1, 20) if day != 5))
    result = ingest()
    assert (
        result.series.provenance.empty_periods == ["2024-01-05"] and "count as zero: 2024-01-05" in result.err
    )


def test_hours_in_which_the_system_is_shut_are_not_empty_periods(ingest):
    hours = pd.date_range("2024-01-01", periods=24 * 21, freq="h")
    is_shut = hours.hour.isin([1, 2, 3, 4]) | ((hours.day_of_week == 6) & (hours.hour < 8))
    write(*(f"{hour},a,a" for hour in hours[~is_shut].delete(100)))
    assert ingest(series='every = "hour"').series.provenance.empty_periods == ["2024-01-06 00:00"]


@pytest.mark.parametrize(
    ("stamps", "keys", "advice"),
    [
        (["2024-01", "2024-02", "2024-03"], "", 'try every = "month"'),
        (["2024-01-01", "2024-01-02"], "end = 2024-02-01", "from 2024-01-01 to 2024-01-02 only"),
        (
            [
                "2024-01-04",
                "2024-01-05",
                "2024-01-08",
                "2024-01-09",
                "2024-01-10",
                "2024-01-11",
                "2024-01-12",
                "2024-01-15",
            ],
            "",
            'try days = "business"',
        ),
    ],
)
def test_the_warning_on_empty_periods_names_the_likely_remedy(ingest, stamps, keys, advice):
    write(*(f"{stamp},a,a" for stamp in stamps))
    assert advice in ingest(series=keys).err


def test_settings_that_would_quietly_do_the_wrong_thing(ingest):
    write("2024-05,a,a", "2024-06,a,a")
    assert "monthly already" in ingest(series='every = "month"\ndays = "business"', status=2).err
    assert "'to = A' drops no rows" in ingest(source='drop = [["to", "=", "A"]]').err


def test_gaps_become_nan(ingest):
    write(*(f"2024-01-0{day},{a},{b}" for day in (1, 2, 4) for a in "ab" for b in "ab"))
    result = ingest(series='missing = [2024-01-03, {end = 2024-01-01, places = ["b"]}]')
    assert_array_equal(
        result.series.values.reshape(4, 4), [[1, np.nan, np.nan, np.nan], [1] * 4, [np.nan] * 4, [1] * 4]
    )
    assert "count as zero" not in result.err


def test_a_gap_can_be_a_few_hours(ingest):
    write("2024-01-01 00:00,a,a", "2024-01-01 04:00,a,a")
    gap = (
        "{start = 2024-01-01T00:00:00, end = 2024-01-01T00:00:00}, {start = 2024-01-01T02:30:00, end = "
        "2024-01-01T03:00:00}"
    )
    assert_array_equal(
        ingest(series=f'every = "hour"\nmissing = [{gap}]').series.values.ravel(),
        [np.nan, 0, np.nan, np.nan, 1],
    )


def test_oversized_series_are_refused_with_the_keys_that_shrink_them(ingest):
    write(*(f"2024-01-0{1 + place % 2},{place},{place + 1}" for place in range(10_001)))
    assert "the limits are 10,000 places" in (error := ingest(status=2).err) and "a smaller top" in error
    write(*["2004-01-01,a,b", "2004-01-02,a,b", "2024-01-01,a,b", "2024-01-02,a,b"] * 5)
    assert "set start and end" in ingest(status=2).err
    assert ingest(series="start = 2024-01-01").rows["dropped"] == {"outside start and end": 10}


def test_a_ready_array_is_a_source(ingest, counts):
    y, days = counts(14, (2, 2))
    np.savez("a.npz", values=y, times=days, origins=["01", "x"], destinations=["01", "x"])
    assert_array_equal(
        ingest("a.npz", columns="", series='every = "week"').series.values, y.reshape(2, 7, 2, 2).sum(axis=1)
    )


def test_arrays_of_hours_without_times_are_cut_by_hours(cli):
    rng, months = np.random.default_rng(0), {"01": 31, "02": 29}
    hourly = [rng.poisson(1, (24 * days, 2, 2)) for days in months.values()]
    for month, values in zip(months, hourly):
        np.savez(f"24{month}.npz", values=values)
    study = '[source]\nurl = "{yy}{month}.npz"\n%s\n'
    study += "[series]\nstart = 2024-01-01\nend = 2024-02-29\nhours = [7, 10]"
    Path("s.toml").write_text(study % "")
    expected = np.concatenate(hourly).reshape(60, 24, 2, 2)[:, 7:10].sum(axis=1)
    cli("ingest", "s.toml")
    assert_array_equal(np.load("data/s/series.npz")["values"], expected)

    np.savez("2402.npz", values=hourly[1][:-1])
    assert "695 periods are too many for the 29 days" in cli("ingest", "s.toml", status=2).err
    Path("s.toml").write_text(study % 'array.every = "hour"')
    cli("ingest", "s.toml")
    assert_array_equal(np.load("data/s/series.npz")["values"], expected)


@pytest.mark.parametrize("every", ["5min", "15min", "30min", "3h"])
def test_short_periods_match_pandas(ingest, every):
    table = trips(days=4)
    table.to_csv("t.csv")
    expected = table.groupby([table["when"].dt.floor(every).dt.strftime("%F %H:%M"), "from", "to"]).size()
    assert ingest(series=f'every = "{every}"\nend = 2024-01-04').cells == expected.to_dict()

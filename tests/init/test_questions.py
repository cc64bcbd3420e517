"""Tables that names alone would get wrong, and what init asks and shows."""

import os
import pty
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import trips

TOWNS = ["Alder", "Birch", "Cedar", "Damson", "Elm", "Fir"]


def yearly(origins=TOWNS, destinations=("Coast", "Hill", "Vale"), times=range(2005, 2024)):
    rng, index = np.random.default_rng(0), pd.MultiIndex.from_product([times, origins, destinations])
    means = np.tile(rng.uniform(50, 400, len(origins) * len(destinations)), len(times))
    return pd.Series(rng.poisson(means), index).rename_axis(["year", "a", "b"]).reset_index(name="n")


@pytest.fixture
def study(cli):
    """Save a table, run init and ingest, and return the study and the counts."""

    def run(table, *flags, name="t.csv"):
        if table is not None:
            table.to_csv(name, index=False)
        result = cli("init", name, "-o", "s.toml", *flags)
        result.__dict__.update(tomllib.loads(Path("s.toml").read_text("utf-8")))
        result.asks = "cannot tell" in result.err
        cli("ingest", "s.toml", status=2 * result.asks)
        result.counts = None if result.asks else pd.read_parquet("data/s/counts.parquet")
        result.total = None if result.asks else result.counts["count"].sum()
        return result

    return run


def test_measures_are_not_places_whatever_their_names(study):
    table, rng = (
        yearly().rename(columns={"a": "Town1", "b": "Town2", "n": "RidersToTown2"}),
        np.random.default_rng(1),
    )
    table[["ParcelsToTown2", "ParcelsFromTown2"]] = rng.gamma(0.3, size=(len(table), 2)).round(2)
    result = study(table)
    assert (result.source["origin"], result.source["destination"]) == ("Town1", "Town2")
    assert (
        result.total == table["RidersToTown2"].sum()
        and "first of the two columns is the origin" in result.err
    )


def test_a_print_date_and_a_group_are_passed_over(study):
    table = yearly()
    printed = (table["year"] + 1).astype(str) + "-03-" + (10 + table["year"] % 9).astype(str) + " 10:30"
    table.insert(0, "date", printed)
    table.insert(
        2, "origin_destination_country", table["b"].map({"Coast": "East", "Hill": "West", "Vale": "West"})
    )
    result = study(table.rename(columns={"year": "k", "b": "origin_destination", "n": "matched"}))
    assert [result.source[key] for key in ("time", "origin", "destination")] == [
        "k",
        "a",
        "origin_destination",
    ]
    assert result.total == table["n"].sum()


@pytest.mark.parametrize("hub", ["World Trade Center", "Total"])
def test_a_hub_is_kept_whatever_its_name(study, hub):
    table = trips().drop(columns="n")
    table.loc[table.index % 3 > 0, "from"] = hub
    assert study(table).total == len(table)


def test_nested_totals_are_proven_and_excluded(study):
    table, regions = yearly(), dict(zip(TOWNS, ["North", "South"] * 3))
    totals = [
        table.assign(a=group).groupby(["year", "a", "b"], as_index=False).sum()
        for group in (table["a"].map(regions), "ZZ")
    ]
    result = study(pd.concat([table, *totals]))
    assert sorted(result.series["exclude"]) == ["North", "South", "ZZ"] and result.total == table["n"].sum()


def test_totals_that_no_sum_proves_are_a_question(study):
    table = yearly()
    whole = table.assign(a="Total").groupby(["year", "a", "b"], as_index=False).sum()
    union = (
        table[table["a"].isin(TOWNS[:4])].assign(a="Union").groupby(["year", "a", "b"], as_index=False).sum()
    )
    union["n"] = (union["n"] * np.random.default_rng(0).uniform(0.8, 0.95, len(union))).round()
    result = study(pd.concat([table, whole, union]))
    assert result.asks and "no sum proves it: Union;" in result.err and "--totals" in result.err
    assert study(None, "--totals=exclude").total == table["n"].sum()
    assert study(None, "--totals=keep").total == table["n"].sum() + union["n"].sum()


def test_an_answer_redoes_what_depends_on_it(study):
    """Places numbered from 1 to 12 look just like the months."""
    table = yearly(range(1, 13), range(1, 13), pd.date_range("2020", periods=24, freq="MS"))
    table = table.assign(p=table["year"].dt.year, r=table["year"].dt.month)[["p", "r", "a", "b", "n"]]
    assert "--origin and --destination" in study(table).err
    result = study(None, "--origin=a", "--destination=b")
    assert (result.source["time"], result.series["every"], result.total) == (
        ["p", "r"],
        "month",
        table["n"].sum(),
    )
    assert study(None, "--origin=a", "--destination=b", "--every=quarter").counts["ds"].nunique() == 8


def test_units_and_ambiguous_dates_are_asked_one_after_the_other(study):
    table = yearly(times=[f"0{day}/0{month}/2024" for month in (1, 2) for day in (1, 2, 3)])
    assert "unit=kg" in study(pd.concat([table.assign(unit="kg"), table.assign(unit="heads", n=7)])).err
    assert "--time-format" in study(None, "--only=unit=kg").err
    result = study(None, "--only=unit=kg", "--time-format=%d/%m/%Y")
    assert result.total == table["n"].sum() and set(result.counts["ds"].dt.month) == {1, 2}


def test_points_that_may_separate_thousands_are_a_question(study):
    table = yearly().assign(n=lambda rows: 5 * rows["n"])
    assert study(table.assign(n=table["n"].map("{:,}".format).str.replace(",", "."))).asks
    assert study(None, "--decimal=,").total == table["n"].sum()


def test_in_a_terminal_it_asks_and_goes_on(cli):
    table = yearly().assign(m=lambda rows: rows["n"] // 7).rename(columns={"n": "k"})
    table.to_csv("t.csv", index=False)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"1\n")
    command = [sys.executable, "-m", "dmfm", "init", "t.csv"]
    text = subprocess.run(command, stdin=terminal, stderr=terminal, stdout=subprocess.PIPE, check=True).stdout
    assert tomllib.loads(text.decode())["source"]["count"] == "k" and b"2. m" in os.read(keyboard, 9999)


def test_it_shows_the_busiest_routes_and_the_last_periods(study):
    table = yearly()
    lines = study(table).err.splitlines()
    routes, years = table.groupby(["a", "b"])["n"].sum().nlargest(5), table.groupby("year")["n"].sum().tail()
    expected = ["The busiest routes:", *(f"{n:,}  {a} > {b}" for (a, b), n in routes.items())]
    expected += ["The last periods:", *(f"{n:,}  {year}" for year, n in years.items())]
    assert [line.strip() for line in lines if line][-12:] == expected


def test_withheld_counts_in_rows_and_in_columns_of_periods(study):
    table = yearly().astype({"n": object})
    table.loc[table.index[-9:], "n"] = "*"
    wide = table.pivot(index=["a", "b"], columns="year", values="n").reset_index()
    for layout in (table, wide):
        result = study(layout)
        assert result.total == table["n"][:-9].sum() and result.counts["count"].isna().sum() == 9


def with_names(table):
    ids = {"a": 41, "b": 42, "c": 43}
    return (
        table.drop(columns="n").assign(x=table["from"].map(ids), y=table["to"].map(ids)).sort_values("when")
    )


def test_ids_are_preferred_to_names_that_change(study):
    table = with_names(trips())
    table.iloc[2000:, 1:3] = table.iloc[2000:, 1:3].replace("a", "renamed")
    result = study(table.replace({"a": "Alder", "b": "Birch", "c": "Cedar"}))
    assert (result.source["origin"], result.series["names"]["41"]) == ("x", "renamed")


def test_names_are_preferred_to_ids_that_one_file_lacks(study):
    table = with_names(trips()).replace({"a": "Alder", "b": "Birch", "c": "Cedar"})
    Path("in").mkdir()
    table[:1000].assign(x=table["x"] + 900, y=table["y"] + 900).rename(columns={"x": "u", "y": "v"}).to_csv(
        "in/1.csv"
    )
    table[1000:].to_csv("in/2.csv")
    result = study(None, name="in")
    assert set(result.counts["origin"]) == {"Alder", "Birch", "Cedar"} and result.total == len(table)


def test_a_place_that_has_shut_is_forecast_as_shut(cli, study):
    table = trips(size=20_000, days=300).drop(columns="n")
    study(
        table[(table["when"] < "2024-07-15") | ((table["from"] != "a") & (table["to"] != "a"))], "--every=day"
    )
    cli("forecast", "s.toml")
    departures = pd.read_csv("reports/s/places.csv").groupby("place")["departures"].mean()
    assert departures["a"] < 0.5 and departures[["b", "c"]].between(12, 18).all()


def test_a_large_file_that_is_sorted_by_route(study, monkeypatch):
    monkeypatch.setattr("dmfm.init.sampling.SAMPLE_BYTES", 2**16)
    table = (
        yearly(times=pd.date_range("2020", periods=900)).sort_values(["a", "b"]).rename(columns={"n": "k"})
    )
    assert study(table).total == table["k"].sum()


def test_string_views(study):
    table = pa.table(trips().drop(columns="n"))
    pq.write_table(table.cast(table.schema.set(1, pa.field("from", pa.string_view()))), "t.parquet")
    assert study(None, name="t.parquet").total == 3000


@pytest.mark.parametrize(
    ("name", "flags", "total", "tolerance"),
    [
        ("caa_flights.zip", [], 16_509_714, 0),
        ("census_migration.csv", [], 132_939_271, 0),
        ("unhcr_resettlement.csv", [], 3_783_741, 0),
        ("eurostat_immigration.csv.gz", ["--totals=exclude"], 73_322_721, 0.03),  # by a model-labelled list
    ],
)
def test_real_tables_are_forecast(cli, study, shared, name, flags, total, tolerance):
    result = study(None, *flags, name=shared / "data/tables" / name)
    assert result.total == pytest.approx(total, rel=tolerance)
    cli("forecast", "s.toml")
    coming, last = pd.read_csv("reports/s/places.csv"), result.counts.groupby("ds")["count"].sum().tail(3)
    assert 0.7 * last.min() < coming.groupby("ds")["departures"].sum().iloc[0] < 1.3 * last.max()


def test_a_clock_past_midnight_is_on_the_next_day(study):
    rng = np.random.default_rng(0)
    days = pd.Series(pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(30, size=4000), "D"))
    minutes = rng.integers(5 * 60, 27 * 60, len(days))
    table = pd.DataFrame(
        {"service_date": days, "departure_time": [f"{m // 60:02}:{m % 60:02}:00" for m in minutes]}
    )
    table[["from_stop", "to_stop"]] = rng.choice(TOWNS, (len(days), 2))
    counts = study(table, "--every", "day").counts
    expected = (days + pd.to_timedelta(minutes, "min")).dt.floor("D").value_counts().sort_index()
    assert list(counts.groupby("ds")["count"].sum())[:30] == list(expected)[:30]


@pytest.mark.parametrize("second", ["", "Sector"])
@pytest.mark.parametrize("flags", [(), ("--origin", "2", "--destination", "3")])
def test_a_column_with_no_heading_of_its_own_goes_by_its_number(study, second, flags):
    table = yearly(TOWNS, TOWNS)
    result = study(table.set_axis(["year", "Sector", second, "n"], axis=1), *flags)
    assert result.source["destination"] == "3"
    assert (
        result.counts.groupby("destination")["count"].sum().to_dict()
        == table.groupby("b")["n"].sum().to_dict()
    )


def test_exact_sums_prove_a_total_of_small_counts(study):
    table = yearly(TOWNS, TOWNS, pd.date_range("2024-01-01", periods=60))
    table["n"] = np.random.default_rng(0).poisson(1.5, len(table))
    everywhere = table.groupby(["year", "b"], as_index=False)["n"].sum().assign(a="Network")
    result = study(pd.concat([table, everywhere]))
    assert result.series["exclude"] == ["Network"] and result.total == table["n"].sum()


def test_a_total_of_single_trips_is_found_too(study):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(60 * 86400, size=3600), "s")
    table = pd.DataFrame(
        {"time": times, "origin": rng.choice(TOWNS, 3600), "destination": rng.choice(TOWNS, 3600)}
    )
    result = study(pd.concat([table, table.assign(origin="All stations")]))
    assert result.series["exclude"] == ["All stations"] and result.total == len(table)


@pytest.mark.parametrize(("names", "asks"), [(["booking_date", "travel_date"], False), (["k", "z"], True)])
def test_the_day_of_booking_is_not_the_day_of_travel(study, names, asks):
    rng = np.random.default_rng(0)
    travel = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(90, size=3500), "D")
    table = pd.DataFrame(
        dict(zip(names, [travel - pd.to_timedelta(rng.integers(40, size=3500), "D"), travel]))
    )
    table[["origin", "destination"]] = rng.choice(TOWNS, (3500, 2))
    result = study(table)
    assert result.asks == asks
    assert asks or (result.total == 3500 and 'The time is "travel_date", not booking_date' in result.err)


def test_neither_the_day_of_arrival_nor_a_places_own_number_is_taken(study):
    table = yearly(TOWNS, TOWNS, pd.date_range("2024-01-01", periods=42)).rename(columns={"year": "day_1"})
    rng = np.random.default_rng(1)
    table.insert(0, "day_2", table["day_1"] + pd.to_timedelta(rng.binomial(1, 0.2, len(table)), "D"))
    table["visitors"] = table.groupby(["day_1", "a"])["n"].transform("sum") * 7
    result = study(table.rename(columns={"n": "trip_num"}))
    assert (result.source["time"], result.source["count"], result.total) == (
        "day_1",
        "trip_num",
        table["n"].sum(),
    )


def test_the_passengers_out_are_counted_and_the_way_back_is_named(study):
    table = yearly().rename(columns={"n": "Passengers_In"})
    table["Passengers_Out"] = np.random.default_rng(1).poisson(table["Passengers_In"] / 2)
    result = study(table)
    assert result.total == table["Passengers_Out"].sum() and '"Passengers_In" is the way back' in result.err


def test_two_columns_of_codes_are_the_ends_beside_a_category(study):
    table = yearly(["OSL", "BGO", "TRD", "SVG"], ["LHR", "CDG", "AMS", "FRA"]).rename(columns={"n": "Total"})
    kinds = [
        table.assign(kind=kind, Total=table["Total"] + len(kind) ** 2)
        for kind in ("Charter", "Scheduled", "Other")
    ]
    result = study(pd.concat(kinds))
    assert (result.source["origin"], result.source["destination"]) == ("a", "b")
    assert result.total == pd.concat(kinds)["Total"].sum()


def labelled_once(table, columns):
    shown = table.astype(dict.fromkeys(columns, str))
    for count, column in enumerate(columns, start=1):
        shown.loc[table.duplicated(columns[:count]), column] = ""
    return shown


def by_route(counts, ends=("origin", "destination"), count="count"):
    return counts.groupby(list(ends))[count].sum().to_dict()


@pytest.mark.parametrize("columns", [["year"], ["year", "a"]])
def test_a_label_on_its_groups_first_row_is_filled_down(study, columns):
    table = yearly(TOWNS, TOWNS)
    result = study(labelled_once(table, columns))
    assert result.source["fill_down"] == columns
    assert by_route(result.counts) == by_route(table, "ab", "n")


def test_subtotals_among_such_labels_are_not_counted_twice(study):
    table = yearly(TOWNS, TOWNS)
    sums = table.groupby(["year", "a"], as_index=False)["n"].sum().assign(b="Total")
    both = pd.concat([table, sums]).sort_values(["year", "a"], kind="stable", ignore_index=True)
    assert study(labelled_once(both, ["year", "a"])).total == table["n"].sum()


def test_a_study_that_drops_most_rows_as_blank_is_asked_about(study):
    table = yearly(TOWNS, TOWNS).rename(columns={"a": "origin", "b": "destination"})
    table["origin"] = table["origin"].where(table["destination"].isin(TOWNS[:2]))
    table = table.sample(frac=1, random_state=0)
    assert "--blanks" in study(table).err
    Path("s.toml").unlink()
    assert study(table, "--blanks", "drop").total == table.dropna()["n"].sum()


@pytest.mark.parametrize(
    ("destinations", "flags"),
    [(TOWNS, ()), (["X", "Y", "Z"], ("--origin", "route", "--destination", "route"))],
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_both_ends_in_one_column(study, destinations, flags, is_wide):
    table = yearly(TOWNS, destinations)
    routes = table.assign(route=table["a"] + "-" + table["b"])[["year", "route", "n"]]
    shown = routes.pivot(index="route", columns="year", values="n").reset_index() if is_wide else routes
    assert by_route(study(shown, *flags).counts) == by_route(table, "ab", "n")


def test_a_title_with_commas_above_a_table_with_semicolons(study):
    towns = [f"{town}, town" for town in TOWNS]
    table = yearly(towns, towns, pd.period_range("2016Q1", periods=32, freq="Q").astype(str))
    title = "Passengers, by quarter, and route\n" * 3
    Path("t.csv").write_text(title + table.rename(columns={"year": "quarter"}).to_csv(sep=";", index=False))
    assert study(None).total == table["n"].sum()


def test_a_number_that_is_alike_on_all_routes_is_not_the_count(study):
    table = yearly().rename(columns={"n": "k"}).assign(m=lambda rows: rows["k"] % 7)
    result = study(table)
    assert result.total == table["k"].sum() and 'The count is "k", of "k", "m"' in result.err


def test_the_day_of_travel_gets_its_own_clock(study):
    rng, table = np.random.default_rng(0), trips(size=3500).drop(columns="n")
    booked = table["when"] - pd.to_timedelta(rng.integers(30 * 1440, size=len(table)), "min")
    table.insert(0, "Date Booked", booked.dt.date)
    table.insert(1, "Time Booked", booked.dt.time)
    table["Date of Travel"], table["Departure Time"] = table["when"].dt.date, table.pop("when").dt.time
    result = study(table)
    assert result.source["time"] == ["Date of Travel", "Departure Time"] and "not Date Booked" in result.err


def test_counts_by_day_of_departure_and_of_arrival(study):
    rng, table = np.random.default_rng(1), yearly(TOWNS, TOWNS, pd.date_range("2024-01-01", periods=42))
    table = pd.concat(
        table.assign(day_2=table["year"] + pd.Timedelta(days=lag), n=rng.poisson(table["n"] / 5**lag))
        for lag in range(4)
    ).rename(columns={"year": "day_1", "n": "trip_num"})
    table["device_num"] = rng.binomial(table["trip_num"], 0.9)
    table["cases"] = table.groupby(["day_1", "a"])["trip_num"].transform("sum") % 97
    result = study(table)
    assert (result.source["time"], result.total) == ("day_1", table["trip_num"].sum())


def test_a_count_that_happens_to_tell_repeated_rows_apart_is_not_dropped(study):
    table = yearly(TOWNS, TOWNS, pd.date_range("2024-01-01", periods=42, freq="W"))
    table = pd.concat([table, table.assign(n=table["n"] // 9)]).rename(columns={"n": "k"})
    assert study(table).asks


@pytest.mark.parametrize(
    ("folder", "flags", "total"),
    [
        ("booking-date", (), 3500),
        ("end-date", (), 92_140),
        ("in-and-out", (), 805_977),
        ("labels-once", (), 1_681_274),
        ("labels-once-no-totals", (), 431_182),
        ("route-in-one-column", (), 17_280_352),
        ("service-day", (), 6873),
        ("title-with-commas", (), 220_420),
        ("unnamed-column", ("--count=Paying",), 8_644_248),
    ],
)
def test_awkward_tables_with_known_totals(study, shared, folder, flags, total):
    assert study(None, *flags, name=shared / "faults" / folder).total == total


def test_a_count_that_is_an_average_is_named(study):
    assert '"avg_riders" looks like an average' in study(yearly().rename(columns={"n": "avg_riders"})).err

import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import trips, write
from numpy.testing import assert_array_equal

from dmfm.ingest.panel_file import load_panel


def test_init_guesses_columns_aliases_span_and_names(cli):
    table = trips().assign(bike=7, passenger_count=2, ended_at=lambda t: t["when"] + pd.Timedelta("9min"))
    table.loc[0, "when"] = pd.Timestamp("2088-01-01")
    table = table.drop(columns="n").assign(
        start_station_name="St " + table["from"], end_station_name="St " + table["to"]
    )
    Path("trips").mkdir()
    table[:900].rename(
        columns={"when": "starttime", "from": "From station id", "to": "To station id"}
    ).to_csv("trips/1.csv")
    table[900:].rename(
        columns={"when": "started_at", "from": "start_station_id", "to": "end_station_id"}
    ).to_csv("trips/2.csv")
    cli("init", "trips/1.csv", "trips/2.csv", "-o", "s.toml")
    text = Path("s.toml").read_text()
    study = tomllib.loads(text)
    assert study["source"] == {
        "files": ["trips/*.csv"],
        "time": "started_at",
        "arrival_time": "ended_at",
        "origin": "start_station_id",
        "destination": "end_station_id",
        "aliases": {
            "started_at": ["starttime"],
            "start_station_id": ["From station id"],
            "end_station_id": ["To station id"],
        },
    }
    assert "2088-01-01" in text and study["series"]["names"]["b"] == "St b"
    assert "2,999 kept" in cli("ingest", "s.toml").out


def test_init_lists_candidates_when_it_cannot_tell(cli):
    write("2024-01-01,x,y", header="day,foo,bar")
    Path("s.toml").write_text(text := cli("init", "t.csv").out)
    assert '# origin = ?  # cannot tell; the candidates: "foo", "bar"' in text
    assert "name the column for origin and destination" in cli("ingest", "s.toml", status=2).err


def counts_table(periods=36, frequency="MS", places="ABCD"):
    index = pd.MultiIndex.from_product(
        [pd.date_range("2021-01-01", periods=periods, freq=frequency), list(places), list(places)],
        names=["t", "a", "b"],
    )
    return pd.Series(np.random.default_rng(0).poisson(110, len(index)), index, name="n").reset_index()


@pytest.fixture
def unedited(cli):
    def run(*arguments):
        Path("s.toml").write_text(text := cli("init", *arguments).out, "utf-8")
        result = cli("ingest", "s.toml")
        return SimpleNamespace(
            text=text, err=result.err, study=tomllib.loads(text), panel=load_panel(Path("data/s/series.npz"))
        )

    return run


M, Q, W, H = counts_table(), counts_table(20, "QS"), counts_table(30, "W-MON"), counts_table(72, "h")
HOURS = pd.concat([M.assign(hour=hour) for hour in (7, 8)], ignore_index=True)
WEEK = pd.concat(M.assign(t=M["t"] + pd.Timedelta(days=day, hours=8)) for day in range(7)).reset_index()
TABLES = {
    "year and month": (
        M,
        "month",
        {
            "YEAR": M.t.dt.year,
            "QUARTER": M.t.dt.quarter,
            "MONTH": M.t.dt.month,
            "ORIGIN": M.a,
            "DEST": M.b,
            "SEATS": 2 * M.n,
            "PASSENGERS": M.n,
        },
    ),
    "in Finnish": (
        M,
        "month",
        {"v": M.t.dt.year, "kk": M.t.dt.month, "mista": M.a, "mihin": M.b, "matkat": M.n},
    ),
    "year and quarter": (
        Q,
        "quarter",
        {
            "Year": Q.t.dt.year,
            "Quarter": Q.t.dt.quarter,
            "city1": Q.a,
            "city2": Q.b,
            "passengers": Q.n,
            "fare": 9.5,
        },
    ),
    "2015 Q1": (
        Q,
        "quarter",
        {"p": Q.t.dt.year.astype(str) + " Q" + Q.t.dt.quarter.astype(str), "from": Q.a, "to": Q.b, "n": Q.n},
    ),
    "Jan-84": (M, "month", {"Month": M.t.dt.strftime("%b-%y"), "from": M.a, "to": M.b, "n": M.n}),
    "a range": (
        W,
        "week",
        {
            "w": W.t.dt.strftime("%m/%d/%y - ") + (W.t + pd.Timedelta(days=6)).dt.strftime("%m/%d/%y"),
            "from": W.a,
            "to": W.b,
            "n": W.n,
        },
    ),
    "first of the month": (
        M,
        "month",
        {"date": M.t.dt.strftime("%d/%m/%Y"), "from": M.a, "to": M.b, "n": M.n},
    ),
    "fecha and periodo": (
        H,
        "hour",
        {
            "fecha": H.t.dt.strftime("%Y%m%d"),
            "periodo": H.t.dt.strftime("%H"),
            "origen": H.a,
            "destino": H.b,
            "viajes_km": 3.5 * H.n,
            "viajes": H.n,
        },
    ),
    "epoch": (H, "hour", {"ts": H.t.astype("M8[ms]").astype(int), "from": H.a, "to": H.b, "n": H.n}),
    "serials": (
        H,
        "hour",
        {"date": (H.t - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1), "from": H.a, "to": H.b, "n": H.n},
    ),
    "compact": (H, "hour", {"k": H.t.dt.strftime("%Y%m%d%H"), "from": H.a, "to": H.b, "n": H.n}),
    "both directions": (
        M,
        "month",
        {"Date": M.t, "City1": M.a, "City2": M.b, "PaxFromCity2": M.n + 1, "PaxToCity2": M.n},
    ),
    "SDMX": (
        M,
        "month",
        {
            "LAST UPDATE": "15/03/25 23:00:00",
            "c_orig": M.a,
            "c_dest": M.b,
            "TIME_PERIOD": M.t.dt.strftime("%Y-%m"),
            "OBS_VALUE": M.n,
        },
    ),
    "month and hour": (
        HOURS,
        "month",
        {
            "YEAR_MONTH": HOURS.t.dt.strftime("%Y-%m"),
            "TIME_PER_HOUR": HOURS.hour,
            "ORIGIN_PT": HOURS.a,
            "DESTINATION_PT": HOURS.b,
            "TOTAL_TRIPS": HOURS.n,
        },
    ),
    "typical week": (
        WEEK,
        "month",
        {
            "Month": WEEK.t.dt.month,
            "Timestamp": WEEK.t.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
            "Origin": WEEK.a,
            "Destination": WEEK.b,
            "Ridership": WEEK.n,
        },
    ),
    "ids like dates": (
        H,
        "hour",
        {
            "from": H.a.map(lambda p: f"2000.0{ord(p) - 64}"),
            "to": H.b.map(lambda p: f"2000.0{ord(p) - 64}"),
            "t": H.t,
            "n": H.n,
        },
    ),
    "no header": (H, "hour", dict(enumerate([H.t.dt.date, H.t.dt.hour, H.a, H.b, H.n]))),
}


@pytest.mark.parametrize("layout", TABLES)
def test_tables_of_counts_need_no_edit(unedited, layout):
    truth, every, columns = TABLES[layout]
    pd.DataFrame(columns).to_csv("t.csv", index=False, header=layout != "no header")
    result = unedited("t.csv")
    periods = result.panel.calendar.period.floor(truth["t"].to_numpy())
    assert result.study["series"]["every"] == every and "warning" not in result.err
    assert_array_equal(result.panel.values.ravel(), truth.groupby([periods, "a", "b"])["n"].sum())
    assert_array_equal(result.panel.times, np.unique(periods))
    remark = {"both directions": '# count_back = "PaxFromCity2"', "typical week": "only days 1 to 7"}
    assert remark.get(layout, f"{truth['n'].sum():,} trips among 4 x 4 places") in result.text


@pytest.mark.parametrize("path", ["od_%Y%m.csv", "od/month=%Y-%m/part-0.csv", "od/year=%Y/month=%m/p.csv"])
def test_a_date_in_the_path_alone(unedited, path):
    for month, rows in M.groupby("t"):
        Path(month.strftime(path)).parent.mkdir(parents=True, exist_ok=True)
        rows[["a", "b", "n"]].to_csv(month.strftime(path), index=False)
    assert_array_equal(unedited("od" if "/" in path else "od_*.csv").panel.values.ravel(), M["n"])


def test_a_total_in_another_column_is_not_counted_twice(unedited):
    pd.concat([M.assign(sex="T"), M.assign(sex="M", n=M.n // 2), M.assign(sex="F", n=M.n // 2)]).to_csv(
        "t.csv", index=False
    )
    assert_array_equal(unedited("t.csv").panel.values.ravel(), M["n"])


@pytest.mark.parametrize(
    "table",
    [
        M.assign(v2=M.n + 500).rename(columns={"n": "v1"}),
        pd.concat([M.assign(unit="PAS"), M.assign(unit="FLIGHT")]),
    ],
)
def test_a_question_stops_the_run(cli, table):
    table.to_csv("t.csv", index=False)
    Path("s.toml").write_text((result := cli("init", "t.csv")).out)
    assert "cannot tell" in result.err and cli("ingest", "s.toml", status=2)


@pytest.mark.parametrize(
    ("size", "days", "places", "every"),
    [(900, 28, 20, "day"), (900, 800, 20, "week"), (60_000, 200, 12, "hour"), (20_000, 20, 150, "hour")],
)
def test_every_place_is_kept_at_the_shortest_period_that_has_trips(unedited, size, days, places, every):
    table, weights = trips(size=size, days=days).drop(columns="n"), 1 / np.arange(1, places + 1)
    table[["from", "to"]] = np.random.default_rng(0).choice(places, (size, 2), p=weights / weights.sum())
    table.to_parquet("t.parquet")
    result = unedited("t.parquet")
    values, provenance = result.panel.values, result.panel.provenance
    assert values.sum() + provenance.rows.dropped.get("unfinished last period", 0) == size
    assert values.shape[1:] == (places, places) and f'every = "{every}"' in result.text
    assert ("sparse = true" in result.text) == (places == 150)


@pytest.mark.parametrize(
    ("name", "values", "key"),
    [
        ("tripduration", lambda rows: 300 * rows.n, "duration"),
        ("duration", lambda rows: 5 * rows.n, None),  # minutes
        ("x", lambda rows: rows.when + pd.to_timedelta(rows.n, "min"), "arrival_time"),
        ("x", lambda rows: rows.when + pd.Timedelta("5h"), None),  # the same time in another zone
    ],
)
def test_the_arrival_is_found(cli, name, values, key):
    trips().assign(**{name: values}).drop(columns="n").to_csv("t.csv", index=False)
    source = tomllib.loads(cli("init", "t.csv").out)["source"]
    assert {each: source[each] for each in ("duration", "arrival_time") if each in source} == (
        {key: name} if key else {}
    )


def test_coordinates_get_a_grid_and_the_flags_go_in(unedited):
    table = (
        trips()
        .drop(columns=["from", "to", "n"])
        .assign(VendorID=1, when=lambda t: t["when"].dt.tz_localize("UTC"))
    )
    names = [f"{end}_{axis}" for end in ("dropoff", "pickup") for axis in ("latitude", "longitude")]
    table[names] = np.random.default_rng(0).normal([50, 10] * 2, 0.01, (len(table), 4))
    table.to_csv("t.csv", index=False)
    result = unedited("t.csv", "--country=DE", "--timezone=Europe/Berlin")
    source, rows = result.study["source"], result.panel.provenance.rows
    assert source["origin"] == ["pickup_longitude", "pickup_latitude"] and source["grid"] >= 500
    assert (source["timezone"], result.study["series"]["holidays"]) == ("Europe/Berlin", "DE")
    assert set(rows.dropped) <= {"unfinished last period"}


@pytest.mark.slow
def test_json_and_matrices(unedited):
    M.to_json("t.json", orient="records", date_format="iso")
    with pd.ExcelWriter("t.xlsx") as book:
        for month, rows in M.groupby("t"):
            matrix = rows.pivot_table("n", "b", "a", "sum", margins=True).rename_axis("Exit station")
            matrix.to_excel(book, sheet_name=f"{month:%b %Y}")
    for name in ("t.json", "t.xlsx"):
        assert_array_equal(unedited(name).panel.values.ravel(), M["n"])


def test_bart_s_workbooks(unedited, shared):
    panel = unedited(*sorted(shared.glob("data/matrices/*.xlsx"))).panel
    assert panel.calendar.period.labels(panel.times) == ["2017-12", "2018-01", "2018-02"]
    assert panel.values[1].sum() == pytest.approx(395_222.095, abs=1e-3)
    assert panel.values[1, panel.origins.index("EN"), panel.destinations.index("RM")] == pytest.approx(
        108.619, abs=1e-3
    )


@pytest.mark.parametrize(("stations", "is_thin"), [(3, False), (200, True)])
def test_it_says_when_the_rows_are_too_few(cli, stations, is_thin):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"time": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(12 * 86400, size=3000), "s")}
    )
    table[["origin", "destination"]] = np.char.add("s", rng.integers(stations, size=(3000, 2)).astype(str))
    table.to_csv("t.csv", index=False)
    assert ("too few" in cli("init", "t.csv").err) == is_thin


@pytest.mark.parametrize("way", ["-o studies/s.toml", "> studies/s.toml", "| cat > studies/s.toml"])
def test_the_study_finds_its_files_however_it_is_saved(cli, way):
    """A pipe hides where the study goes, as every redirection does on macOS."""
    Path("studies").mkdir()
    trips().to_csv("t.csv", index=False)
    subprocess.run(f"{sys.executable} -m dmfm init t.csv {way}", shell=True, check=True, capture_output=True)
    assert ('["../t.csv"]' in Path("studies/s.toml").read_text()) == ("|" not in way)
    assert "3,000 rows read" in cli("ingest", "studies/s.toml").out


def test_the_output_never_replaces_a_file_of_trips(cli):
    for name in ("a.csv", "b.csv"):
        trips().to_csv(name, index=False)
    assert "ends in .toml" in cli("init", "-o", "a.csv", "b.csv", status=2).err
    assert Path("a.csv").read_text() == Path("b.csv").read_text()

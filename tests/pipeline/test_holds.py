"""True news is published, and a broken feed stays held: on a dense daily series and a sparse hourly one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import city
from numpy.testing import assert_allclose

from dmfm.report.page.writing import Page

ROWS = city(places=12, days=80, rate=3)[0].assign(n=1)
DAY, START = (
    pd.Timedelta(days=1),
    pd.Timestamp("2024-02-05"),
)  # the first day that is delivered after the past
KINDS = {"dense": 'every = "day"', "sparse": 'every = "hour"\nsparse = true'}
USUAL = len(ROWS) / 80


def days(first, count=1):
    return ROWS[ROWS.when.between(START + first * DAY, START + (first + count) * DAY, "left")]


class Feed:
    def __init__(self, cli, kind):
        self.cli, self.kind = cli, kind
        Path("in").mkdir(exist_ok=True)
        self.set()

    def set(self, series="", checks=""):
        columns = 'time = "when"\norigin = "from"\ndestination = "to"\ncount = "n"'
        rest = (
            f'[series]\n{KINDS[self.kind]}\n{series}\n[forecast]\nmethod = "SeasonalMean"\n[checks]\n{checks}'
        )
        Path("s.toml").write_text(f'[source]\nfiles = "in/*.parquet"\n{columns}\n{rest}')

    def run(self, *flags, status=0, **files):
        """Deliver the files, forecast, and return the findings by code."""
        for name, rows in files.items():
            rows.to_parquet(f"in/{name}.parquet")
        self.cli("forecast", "s.toml", *flags, status=status)
        return {
            each["code"]: each for each in json.loads(Path("reports/s/status.json").read_text())["findings"]
        }

    @property
    def places(self):
        return pd.read_csv("reports/s/places.csv", parse_dates=["ds"])

    @property
    def a_day(self):
        return self.places.departures.sum() / (7 if self.kind == "dense" else 1)


@pytest.fixture(scope="module")
def pasts():
    return {}


@pytest.fixture(params=["dense", pytest.param("sparse", marks=pytest.mark.slow)])
def feed(request, cli, pasts, tmp_path, monkeypatch):
    """A study that has published a forecast from five weeks. Its page is left empty, to save time."""
    monkeypatch.setattr(Page, "write", lambda page, path: path.write_text(""))
    feed = Feed(cli, request.param)
    if feed.kind in pasts:
        shutil.copytree(pasts[feed.kind], ".", dirs_exist_ok=True)
    else:
        weeks = {f"a{week}": days(7 * week - 35, 7) for week in range(5)}
        assert all(each["kind"] == "history" for each in feed.run(**weeks).values())
        pasts[feed.kind] = shutil.copytree(".", tmp_path.with_name(f"{tmp_path.name}-kept"))
    return feed


def copies_of_yesterday(rows):
    shifts = np.unique((rows.when - START).dt.days) + 1
    return pd.concat([days(-1).assign(when=days(-1).when + shift * DAY) for shift in shifts])


FAULTS = {
    "unknown_places": lambda rows: rows.assign(**{end: "n" + rows[end] for end in ("from", "to")}),
    "blank_values": lambda rows: rows.assign(to=rows.to.where(rows.index % 2 == 0)),
    "undated_rows": lambda rows: rows.assign(when=rows.when.where(rows.index % 5 == 0)),
    "silent_places": lambda rows: rows[rows["from"] < "s07"],
    "spike": lambda rows: rows.assign(n=10),
    "spike ": lambda rows: rows.assign(n=np.where(rows.when.dt.day.diff() != 0, 999_999, 1)),
    "doubled_rows": lambda rows: pd.concat([rows, rows]),
    "copied_period": copies_of_yesterday,
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_holds_for_as_long_as_it_lasts_and_is_then_a_gap(feed, code):
    spoil, code = FAULTS[code], code.strip()
    assert feed.run(b=spoil(days(0)), status=3)[code]["periods"] == ["2024-02-05"] * 2
    assert feed.run(c=spoil(days(1, 42)), status=3)[code]["severity"] == "hold"
    assert "as gaps" in feed.run(d=days(43, 2))[code]["message"]
    assert_allclose(feed.a_day, USUAL, rtol=0.1)


def test_one_huge_cell_holds_even_if_the_total_is_within_reach(feed):
    rows = days(0)
    assert (
        "one route has"
        in feed.run(b=rows.assign(n=[2000] + [1] * (len(rows) - 1)), status=3)["spike"]["message"]
    )


def test_accepting_the_first_day_of_a_change_accepts_the_days_that_go_on_like_it(feed):
    message = feed.run(b=FAULTS["blank_values"](days(0)), status=3)["blank_values"]["message"]
    assert "write accept = [2024-02-05] in [checks]" in message
    feed.set(checks="accept = [2024-02-05]")
    assert "blank_values" not in feed.run(c=FAULTS["blank_values"](days(1, 3)))


@pytest.mark.parametrize("feed", ["dense"], indirect=True)
def test_files_that_are_cut_off_day_after_day_stay_held(feed):
    for name, rows in {"b": days(0, 3), "c": days(3, 20)}.items():
        assert "cut_off_file" in feed.run(**{name: rows[rows.when.dt.hour < 15]}, status=3)


def test_a_new_line_is_growth(feed):
    line = days(0)[::4].assign(**{"from": "new"})
    found = feed.run(b=pd.concat([days(0), line]))
    assert found["new_places"]["places"] == ["new"] and "new" in set(feed.places.place)


@pytest.mark.parametrize("hours", [(11, 19), (0, 24)])
def test_a_storm_is_a_gap_once_rows_come_again(feed, hours):
    rows = days(0, 2)
    is_storm = (rows.when < START + DAY) & rows.when.dt.hour.between(*hours, "left")
    found = feed.run(b=rows[~is_storm])
    assert ("missing_rows" in found) == (feed.kind == "sparse" or hours == (0, 24))
    assert_allclose(feed.a_day, USUAL, rtol=0.05 if "missing_rows" in found else 0.1)
    assert not {"missing_rows", "empty_periods"} & set(feed.run(c=days(2)))  # old news is said once
    if hours == (0, 24):
        feed.cli("backtest", "s.toml", "--methods=SeasonalMean", "--last=3")
        manifest = json.loads(Path("reports/s/manifest.json").read_text())
        assert "2024-02-05" in manifest["empty_periods"][-1]
        assert "missing_rows" in [each["code"] for each in manifest["findings"]]


def test_a_strike_sent_as_zeros_is_a_gap_until_it_lasts(feed):
    assert "write closed" in feed.run(b=days(0).assign(n=0))["missing_rows"]["message"]
    assert_allclose(feed.a_day, USUAL, rtol=0.05)
    feed.run(c=days(1, 2).assign(n=0), status=3)
    feed.set("closed = [{ start = 2024-02-05, end = 2024-02-07 }]")
    assert "missing_rows" not in feed.run()


def test_a_closure_to_come_is_forecast_as_zero(feed):
    before = feed.places
    feed.set('closed = [{ start = 2024-02-05, places = ["s03"] }]')
    feed.run()
    routes, places = pd.read_csv("reports/s/forecast.csv"), feed.places
    assert (
        not routes[(routes.origin == "s03") | (routes.destination == "s03")]
        .filter(like="Mean")
        .any(axis=None)
    )
    assert not places[places.place == "s03"].iloc[:, 2:].any(axis=None)
    assert 0.7 < places.departures.sum() / before.departures.sum() < 0.95
    feed.set("closed = [{ start = 2024-02-05T12:00:00, end = 2024-02-06 }]")
    feed.run()
    by_period, usual = (each.groupby("ds").departures.sum() for each in (feed.places, before))
    expected = [0.5, 0, 1, 1, 1, 1, 1] if feed.kind == "dense" else [1] * 12 + [0] * 12
    assert_allclose(by_period / usual, expected, atol=1e-6)


CHANGES = {
    "were swapped": lambda rows: rows.rename(columns={"from": "to", "to": "from"}),
    "were reassigned": lambda rows: rows.replace({f"s{at:02}": f"s{(at + 5) % 12:02}" for at in range(12)}),
    "+5 hours": lambda rows: rows.assign(when=rows.when + pd.Timedelta("5h")),
}


@pytest.mark.parametrize("cause", CHANGES)
def test_a_pattern_that_jumps_warns_for_as_long_as_it_lasts(feed, cause):
    if feed.kind == "dense" and cause == "+5 hours":
        pytest.skip("a day's total hardly depends on the clock")
    assert cause in feed.run(b=CHANGES[cause](days(0)))["pattern"]["message"]
    assert feed.run(c=CHANGES[cause](days(1, 12)))["pattern"]["periods"] == ["2024-02-05", "2024-02-17"]


def test_restated_history_is_named_until_it_is_accepted(feed):
    lower = days(-7, 7).assign(n=0.7)
    for files in ({"a4": lower}, {}, {"b": days(0)}):
        message = feed.run(**files)["restated"]["message"]
        assert message.startswith("2024-01-29") and "2024-02-04" in message and "(-30%)" in message
    feed.set(checks="accept = [{ start = 2024-01-29, end = 2024-02-04 }]")
    assert "restated" not in feed.run()


def test_rows_that_come_late_name_settle_which_mends_the_forecast(feed):
    def as_known_on(day):
        rows = days(0, day + 1)
        age = day - (rows.when - START).dt.days
        return rows.assign(n=age.map({0: 0.7, 1: 0.9, 2: 0.97}).fillna(1))

    feed.run(b=days(0, 5))
    clean, settle = feed.a_day, 3 if feed.kind == "dense" else 72
    shutil.rmtree("data")
    feed.run(b=as_known_on(3))
    message = feed.run(b=as_known_on(4))["late_rows"]["message"]
    assert any(
        f"write settle = {periods} in" in message for periods in range(settle - settle // 24, settle + 1)
    )
    feed.set(f"settle = {settle}")
    assert not {"late_rows", "volume"} & set(feed.run())
    assert_allclose(feed.a_day, clean, rtol=0.02)


def test_a_place_that_stops_is_named_with_what_to_write(feed):
    rows = days(0, 10)
    found = feed.run(b=rows[rows.to != "s11"])["stopped_places"]
    assert 'missing = [{ start = 2024-02-05, places = ["s11"] }]' in found["message"]
    feed.set('missing = [{ start = 2024-02-05, places = ["s11"] }]')
    assert "stopped_places" not in feed.run()


def test_as_of_gives_the_forecast_that_was_issued_and_publishes_nothing(feed):
    feed.run("--method=DMFMX", b=FAULTS["blank_values"](days(0)), c=days(1))
    issued = {name: Path(f"reports/s/{name}.csv").read_text() for name in ("forecast", "totals", "places")}
    feed.run(d=pd.concat([days(2, 4), days(4)[:50].assign(to="new")]))
    published = {path: path.read_bytes() for path in Path("reports/s").rglob("*") if path.is_file()}
    feed.run("--as-of=2024-02-06", "--method=DMFMX")
    assert {name: Path(f"reports/s/as-of/2024-02-06/{name}.csv").read_text() for name in issued} == issued
    feed.run("--as-of=2020-01-01", status=2)
    assert all(path.read_bytes() == content for path, content in published.items())


@pytest.fixture
def years():
    index = pd.MultiIndex.from_product(
        [range(2005, 2024), list("abcd"), list("abcd")], names=["when", "from", "to"]
    )
    return pd.Series(np.random.default_rng(0).poisson(500, len(index)), index, name="n").reset_index()


def forecast_years(cli, rows, status=0):
    rows.to_csv("t.csv", index=False)
    columns = 'time = "when"\norigin = "from"\ndestination = "to"\ncount = "n"'
    Path("s.toml").write_text(f'[source]\nfiles = "t.csv"\n{columns}\n[series]\nevery = "year"')
    return cli("forecast", "s.toml", status=status).err


def test_a_year_that_was_never_published_is_a_gap(cli, years):
    assert "no trips in 2020" in forecast_years(cli, years[years.when != 2020])
    total = pd.read_csv("reports/s/totals.csv").iloc[0]
    assert_allclose(total[["DMFMX-lo-95", "DMFMX-hi-95"]].astype(float), 8000, rtol=0.1)


def test_a_last_year_that_stands_twice_is_held(cli, years):
    assert "[doubled_rows] 2023: " in forecast_years(
        cli, pd.concat([years, years[years.when == 2023]]), status=3
    )


def test_a_quiet_first_day_is_kept(ingest):
    pd.concat([days(0)[:2], days(2, 10)]).to_csv("t.csv")
    assert not ingest().rows["dropped"]


def test_identical_files_are_no_news_if_ids_count_them_once(ingest):
    for name in ("a.csv", "b.csv"):
        days(0, 3).to_csv(name, index_label="id")
    result = ingest("*.csv", 'id = "id"')
    assert result.rows["kept"] == len(days(0, 3)) and "each is counted" not in result.err


def test_a_network_that_comes_back_from_a_closed_season_is_not_held(cli):
    y = (
        np.random.default_rng(0).poisson(50, (140, 4, 4))
        * np.repeat([1, 0.03, 1], [60, 79, 1])[:, None, None]
    )
    for values, status in ((y, 0), (y[60:], 3)):
        np.savez(
            "a.npz", values=values, times=pd.date_range(end="2024-05-01", periods=len(values)).to_numpy()
        )
        assert ("[spike]" in cli("forecast", "a.npz", "--method=SeasonalNaive", status=status).err) == bool(
            status
        )

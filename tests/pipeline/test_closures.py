"""Closures, in a study and in the library."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import city, panel_of
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.series.sparse import SparseCounts

STUDY = """[source]
files = "t.parquet"
time = "when"
origin = "from"
destination = "to"
count = "n"
"""


def steady(stop="2024-03-04", days=70, places="abc", rate=20):
    hours = pd.date_range(end=stop, periods=24 * days + 1, freq="h")[:-1]
    index = pd.MultiIndex.from_product([hours, list(places), list(places)], names=["when", "from", "to"])
    return pd.DataFrame({"n": np.random.default_rng(0).poisson(rate, len(index))}, index).reset_index()


def published(cli, series, source="", name="totals", status=0):
    Path("s.toml").write_text(f"{STUDY}{source}\n[series]\n{series}\n")
    said = cli("forecast", "s.toml", status=status).err
    if status:
        return said
    return pd.read_csv(f"reports/s/{name}.csv").set_index(["unique_id", "ds"]).DMFMX


@pytest.mark.parametrize(
    ("calendar", "closed", "share"),
    [
        ("hours = [7, 10]", "{ start = 2024-03-04T12:00:00, end = 2024-03-04 }", 1),
        ("hours = [7, 10]", "{ start = 2024-03-04T07:00:00, end = 2024-03-04T10:00:00 }", 0),
        ("hours = [7, 10]", "{ start = 2024-03-04T09:00:00, end = 2024-03-04 }", 2 / 3),
        ('every = "week"\ndays = "business"', "{ start = 2024-03-09, end = 2024-03-10 }", 1),
        ('every = "week"\ndays = "business"', "{ start = 2024-03-04, end = 2024-03-08 }", 0),
        ('every = "week"\ndays = "business"', "{ start = 2024-03-02, end = 2024-03-04 }", 4 / 5),
    ],
)
def test_a_closure_takes_its_share_of_the_counted_time(cli, calendar, closed, share):
    steady(days=140).to_parquet("t.parquet")
    usual = published(cli, calendar)["*>*", "2024-03-04"]
    assert published(cli, f"{calendar}\nclosed = [{closed}]")["*>*", "2024-03-04"] == pytest.approx(
        share * usual
    )


def test_closures_that_overlap_are_a_union(cli):
    steady().to_parquet("t.parquet")
    usual, noon = published(cli, ""), "start = 2024-03-04T12:00:00, end = 2024-03-04"
    closed = published(cli, f'closed = [{{ {noon} }}, {{ {noon}, places = ["a"] }}]')
    assert_allclose(closed[:, "2024-03-04"], usual[:, "2024-03-04"] / 2)


@pytest.mark.parametrize("more", ["", "sparse = true"])
def test_the_horizon_counts_from_the_reopening(cli, more):
    today = pd.Timestamp(datetime.now(UTC).date())
    first, last = (f"{today - pd.Timedelta(days=days):%F}" for days in (14, 1))
    steady(stop=first).to_parquet("t.parquet")
    keys = f"{more}\nclosed = [{{ start = {first}, end = {last} }}]\n[checks]\nmax_age_days = 2"
    totals = published(cli, keys)["*>*"]
    assert totals.index[[0, 14]].tolist() == [first, f"{today:%F}"] and not totals[:14].any()
    assert_allclose(totals[14:], np.full(7, 9 * 20 * 24), rtol=0.03)
    assert len(pd.read_csv("reports/s/places.csv")) == 21 * 3
    assert len(published(cli, f"{more}\nclosed = [{{ start = {first} }}]")["*>*"]) == 7


def test_the_hour_that_the_clock_skips_has_no_trips(cli):
    steady(stop="2024-03-10", days=21).to_parquet("t.parquet")
    totals = published(cli, 'every = "hour"', 'timezone = "America/New_York"')["*>*"]
    assert totals["2024-03-10 02:00"] == 0 and totals.drop("2024-03-10 02:00").min() > 150


def test_a_hub_that_closes_is_no_renaming(cli):
    rows = steady(places="abcdefgh", rate=3)
    is_hub = (rows["from"] == "a") | (rows.to == "a")
    rows.loc[is_hub, "n"] *= 8
    is_new = rows.when >= "2024-03-01"
    rows[~(is_hub & is_new)].to_parquet("t.parquet")
    assert published(cli, "top = 5\nother = true")["a>*"].sum() == 0
    assert "the trips of a have stopped" in Path("reports/s/status.json").read_text()
    rows.loc[is_new, ["from", "to"]] = rows.loc[is_new, ["from", "to"]].replace("a", "z")
    rows.to_parquet("t.parquet")
    assert "write merge" in published(cli, "top = 5\nother = true", status=3)


def test_settle_cannot_take_the_whole_history(cli):
    steady(days=20).to_parquet("t.parquet")
    assert "settle in [series] is 30, which leaves none of the 20" in published(cli, "settle = 30", status=2)


def test_a_place_named_with_a_star_has_ids_of_its_own(cli):
    steady(places="a*").to_parquet("t.parquet")
    totals = published(cli, "")
    assert set(totals.index.levels[0]) == {"*>*", "a>*", "\\*>*", "*>a", "*>\\*"} and totals.index.is_unique


def test_sparse_fractions_have_bounds_that_are_not_rounded():
    panel = panel_of(city(days=15)[0])
    forecast = dmfm.DMFMX().fit(SparseCounts.of(0.37 * panel.values), times=panel.times).forecast(12)
    upper, is_used = forecast.interval(80)[1], forecast.mean > 0.01
    assert (upper > forecast.mean)[is_used].all() and (upper % 1 > 0)[is_used].all()


def test_the_library_has_closures_too(counts, tmp_path):
    y, days = counts()
    closed = ["2023-03-01", {"start": "2023-05-03T12:00", "end": "2023-05-04", "places": [1]}]
    gappy = np.where((days == np.datetime64("2023-03-01"))[:, None, None], np.nan, y)
    expected = dmfm.DMFMX().fit(gappy, times=days).forecast(4).mean.copy()
    for step, share in ((1, 0.5), (2, 0)):
        expected[step] *= np.where((np.arange(4)[:, None] == 1) | (np.arange(3) == 1), share, 1)
    dmfm.DMFMX().fit(y, times=days, closed=closed).save(tmp_path / "fit")
    fit = dmfm.load(tmp_path / "fit")
    assert_allclose(fit.forecast(4).mean, expected)
    assert not fit.forecast(4).interval(95)[1][2, 1].any()

    newer = y[-7:-3].copy()
    wrong = np.where(expected < dmfm.DMFMX().fit(gappy, times=days).forecast(4).mean * 0.9, 9999, newer)
    assert_array_equal(fit.update(wrong).forecast().mean, fit.update(newer).forecast().mean)


@pytest.mark.parametrize(
    ("closed", "cause"),
    [
        (["soon"], "expected dates"),
        ([{"start": "2023-05-03", "end": "2023-05-01"}], "ends before it starts"),
        ([{"from": "2023-05-03"}], "key of a closure"),
        ([{"places": ["x"]}], "names x, which the series does not have"),
    ],
)
def test_a_wrong_closure_is_refused(counts, closed, cause):
    y, days = counts()
    with pytest.raises(ValueError, match=cause):
        dmfm.DMFMX().fit(y, times=days, closed=closed)

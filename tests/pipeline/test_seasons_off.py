"""Networks and places that have no service at the same time of every year."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dmfm
from dmfm.series.seasons import OffSeasons
from dmfm.series.sparse import SparseCounts

RATE, PLACES = 100, ["a", "b", "c"]
STUDY = (
    '[source]\nfiles = "t.csv"\ntime = "when"\norigin = "from"\ndestination = "to"\ncount = "n"\n[series]\n'
)


def seasonal(first, last, frequency, months, place=None):
    """Rows of steady demand, which are zero outside these months: at one place, or at all."""
    times = pd.date_range(first, last, freq=frequency)
    rows = pd.MultiIndex.from_product([times, PLACES, PLACES], names=["when", "from", "to"]).to_frame(False)
    is_off = ~rows.when.dt.month.isin(months) & (rows[["from", "to"]].eq(place).any(axis=1) | (not place))
    return rows.assign(n=np.random.default_rng(0).poisson(RATE * ~is_off))


def published(cli, rows, series):
    rows.to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY + series)
    cli("forecast", "s.toml")
    findings = json.loads(Path("reports/s/status.json").read_text())["findings"]
    totals = pd.read_csv("reports/s/totals.csv").set_index(["unique_id", "ds"]).DMFMX
    return totals, {each["code"]: each["message"] for each in findings}


@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.parametrize("last", ["2023-09", "2024-03", "2024-05"])
def test_a_ferry_that_never_sails_in_winter(cli, last, has_zeros):
    rows = seasonal("2017-01", last, "MS", range(5, 10))
    totals, findings = published(
        cli, rows[(rows.n > 0) | has_zeros], 'every = "month"\n[forecast]\nhorizon = 12'
    )
    is_summer = pd.to_datetime(totals["*>*"].index).month.isin(range(5, 10))
    assert_allclose(totals["*>*"], 9 * RATE * is_summer, rtol=0.06)
    assert not findings


def test_past_winters_may_be_listed_as_closed(cli):
    rows = seasonal("2017-01", "2023-09", "MS", range(5, 10)).query("n > 0")
    winters = ", ".join(f"{{ start = {year}-10-01, end = {year + 1}-04-30 }}" for year in range(2017, 2023))
    assert not published(cli, rows, f'every = "month"\nclosed = [{winters}]')[0].any()


@pytest.mark.parametrize("place", [None, "b"])
@pytest.mark.parametrize("last", ["2023-10-28", "2023-12-15", "2024-03-28", "2024-04-04"])
def test_bikes_that_run_from_april_to_october(cli, last, place):
    rows = seasonal("2021-04-01", last, "D", range(4, 11), place)
    totals, findings = published(cli, rows, "")
    is_open = pd.to_datetime(totals["b>*"].index).month.isin(range(4, 11))
    assert_allclose(totals["b>*"], 3 * RATE * is_open, rtol=0.06)
    assert_allclose(totals["a>*"], RATE * np.where(is_open, 3, 2 if place else 0), rtol=0.06)
    assert not findings


def test_one_year_is_not_yet_a_season_and_the_warning_says_so(cli):
    rows = seasonal("2022-04-01", "2023-10-31", "D", range(4, 11)).query("n > 0")
    totals, findings = published(cli, rows, "")
    assert totals["*>*"].min() > 8 * RATE
    assert all(words in findings["off_season"] for words in ("2023-11-01", "assumed to go on", "closed"))
    totals, findings = published(cli, rows, "closed = [{ start = 2023-11-01 }]")
    assert not totals.any() and "off_season" not in findings
    with pytest.warns(dmfm.DataWarning, match="One such year"):
        dmfm.DMFMX().fit(dmfm.Panel.from_study("s.toml")).forecast(7)


def test_a_winter_without_rows_does_not_make_the_data_old(cli):
    today = pd.Timestamp.now().normalize()
    months = [(today.month + ahead) % 12 + 1 for ahead in range(1, 9)]
    rows = seasonal(today - pd.DateOffset(years=3, months=6), today, "D", months).query("n > 0")
    assert not published(cli, rows, "[checks]\nmax_age_days = 3")[1]


def totals_ahead(y, times, horizon):
    return dmfm.DMFMX().fit(y, times=times).forecast(horizon).mean.sum(axis=(1, 2))


def test_a_trial_run_in_winter_does_not_end_the_season_and_a_winter_service_does():
    days = pd.date_range("2021-04-01", "2023-11-03")
    y = np.random.default_rng(0).poisson(
        RATE * days.month.isin(range(4, 11))[:, None, None], (len(days), 3, 3)
    )
    y[days == "2022-11-05", 0, 0] = 2
    assert not totals_ahead(y, days, 7).any()
    y[-3:] = y[-10:-7]
    assert_allclose(totals_ahead(y, days, 7), 9 * RATE, rtol=0.06)


def test_a_sparse_network_by_the_hour_reopens_with_last_year_s_shape():
    hours = pd.date_range("2021-06-01", "2024-03-31 23:00", freq="h")
    shape = 0.2 + np.exp(-(((np.arange(24) - 8) / 2) ** 2))
    rates = (shape[hours.hour] * hours.month.isin(range(4, 11)))[:, None, None]
    y = SparseCounts.of(np.random.default_rng(0).poisson(rates, (len(hours), 8, 8)).astype(float))
    assert_allclose(totals_ahead(y, hours, 24), 64 * shape, rtol=0.2)
    assert not totals_ahead(y[:-48], hours[:-48], 24).any()


@given(st.integers(0, 2**16), st.sampled_from(["D", "W-MON", "MS"]), st.integers(1, 12), st.integers(2, 7))
def test_any_season_off_is_forecast_as_none_and_the_rest_in_full(seed, frequency, first_off, months_off):
    rng, horizon = np.random.default_rng(seed), {"D": 28, "W-MON": 26, "MS": 12}[frequency]
    times = pd.date_range(
        "2019-01-01", pd.Timestamp("2023-01-01") + pd.Timedelta(days=rng.integers(720)), freq=frequency
    )
    is_open = (times.month - first_off) % 12 >= months_off
    y = rng.poisson(RATE * is_open[:, None, None], (len(times), 2, 2))
    totals, coming = totals_ahead(y[:-horizon], times[:-horizon], horizon), is_open[-horizon:]
    # A week at the season's edge is in it in some years and not in others.
    is_clear = (np.roll(is_open, 1) == is_open)[-horizon:] & (np.append(is_open[1:], 2) == is_open)[-horizon:]
    is_clear |= frequency != "W-MON"
    assert_allclose(totals[is_clear], 4 * RATE * coming[is_clear], rtol=0.12)


@pytest.mark.parametrize("rate", [0.02, 0.2, 1])
def test_chance_and_weekends_make_no_season(rate):
    days = pd.date_range("2020-01-01", "2023-12-31")
    y = np.random.default_rng(0).poisson(rate * (days.day_of_week < 5)[:, None, None], (len(days), 200, 1))
    assert not OffSeasons.of(dmfm.History.of(y, days))

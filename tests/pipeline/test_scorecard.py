"""The scorecard against pandas, and a user's own forecast beside ours."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city
from numpy.testing import assert_allclose

KEYS = ["ds", "origin", "destination"]
DAYS = '[sums.days]\norigins = "all"\ndestinations = "all"\nevery = "day"\n'


def counts_of(rows):
    """Every route in every hour."""
    counts = rows.groupby(
        [rows.when.dt.floor("h").rename("ds"), rows["from"].rename("origin"), rows.to.rename("destination")]
    ).size()
    hours, places = (
        pd.date_range(rows.when.min().floor("D"), rows.when.max().ceil("D"), freq="h")[:-1],
        sorted({*rows["from"], *rows.to}),
    )
    return counts.reindex(pd.MultiIndex.from_product([hours, places, places], names=KEYS), fill_value=0)


def mean_of_weeks(counts, weeks):
    by_hour = counts.unstack([1, 2])
    return (
        (sum(by_hour.shift(168 * back) for back in range(1, weeks + 1)) / weeks)
        .stack([0, 1])
        .dropna()
        .rename("mean")
    )


def replay(cli, rows, days):
    for day in days:
        rows[rows.when < day].to_parquet("t.parquet")
        said = cli("forecast", "s.toml")
    return pd.read_csv("reports/s/scorecard.csv").set_index(
        ["source", "rows", "sum", "step", "method"]
    ).sort_index(), said


def by_pandas(actual, mean, levels):
    """`mean` has the levels KEYS and then the cutoff, since forecasts can overlap."""
    pairs = mean.to_frame("mean").assign(actual=actual.reindex(mean.index.droplevel("cutoff")).to_numpy())
    pairs = pairs.dropna().groupby([*levels, "cutoff"]).sum()
    errors = pairs["mean"] - pairs.actual
    return [
        errors.abs().sum() / pairs.actual.sum(),
        errors.sum() / pairs.actual.sum(),
        np.sqrt(np.mean(errors**2)),
    ]


def assert_live_equals_pandas(card, counts, mine):
    issued = pd.read_parquet("reports/s/issued").set_index([*KEYS, "cutoff"])
    totals = pd.read_parquet("reports/s/issued-sums").query("name == 'network'").set_index("ds")
    mine = mine.reindex(issued.index.droplevel("cutoff")).set_axis(issued.index)
    for name, levels in {"routes": KEYS, "places": KEYS[:2], "network": KEYS[:1]}.items():
        for rows, method, mean in (
            ("all", "DMFMX", issued.DMFMX),
            ("mine", "DMFMX", issued.DMFMX),
            ("mine", "mine", mine),
        ):
            assert_allclose(
                card.loc[("live", rows, name, "all", method), ["wape", "bias", "rmse"]],
                by_pandas(counts, mean, levels),
                rtol=1e-8,
            )
    totals = totals.assign(y=counts.groupby("ds").sum()).dropna()
    shares = {"lo-95": 0.025, "lo-80": 0.1, "hi-80": 0.9, "hi-95": 0.975}
    losses = [
        np.maximum(q * (totals.y - totals[f"DMFMX-{end}"]), (q - 1) * (totals.y - totals[f"DMFMX-{end}"]))
        for end, q in shares.items()
    ]
    expected = [
        len(totals),
        np.mean(losses),
        totals.y.between(totals["DMFMX-lo-80"], totals["DMFMX-hi-80"]).mean(),
    ]
    assert_allclose(
        card.loc[("live", "all", "network", "all", "DMFMX"), ["periods", "pinball", "coverage_80"]], expected
    )


def test_the_live_scorecard_equals_pandas(cli):
    counts = counts_of(rows := city(days=17, places=3, rate=60)[0])
    (mine := mean_of_weeks(counts, 1)).to_csv("mine.csv")
    daily = mine.groupby(mine.index.get_level_values("ds").floor("D")).sum()
    daily.to_frame().assign(origin="*", destination="*").to_csv("daily.csv")
    Path("s.toml").write_text(HOURLY_STUDY + DAYS + '[compare]\nmine = "mine.csv"\ndaily = "daily.csv"')
    card, said = replay(cli, rows, ["2024-01-16", "2024-01-17", "2024-01-18"])
    assert_live_equals_pandas(card, counts, mine)
    days = card.loc[:, :, "days", "all"]
    assert_allclose(days.loc["live", "daily", "daily"][:4], days.loc["live", "mine", "mine"][:4])
    assert_allclose(days.loc["test", "daily", "daily"][:4], days.loc["test", "mine", "mine"][:4])
    first, second, _, _ = said.out.split("\n")[:4]
    assert (
        first.startswith("Tested on the recent past, forecasts up to 24 hours ahead were off by")
        and "seasonal mean" in first
    )
    assert second.startswith("On the same 432 rows (published, for a route)") and second.endswith(
        "DMFMX did better."
    )
    assert card.loc["live", "all", "places", "7", "SeasonalMean"].periods == 2


@pytest.mark.slow
def test_the_live_scorecard_equals_pandas_on_divvy(cli, shared):
    trips = pd.read_parquet(shared / "data/networks/divvy.parquet").query(
        "'2019-05-20' <= start < '2019-07-03'"
    )
    rows = trips.rename(columns={"start": "when", "origin": "from", "destination": "to"}).astype(
        {"from": str, "to": str}
    )
    busiest = rows["from"].value_counts().index[:15]
    counts = counts_of(rows := rows[rows["from"].isin(busiest) & rows.to.isin(busiest)])
    (mine := mean_of_weeks(counts, 4)).to_csv("mine.csv")
    Path("s.toml").write_text(HOURLY_STUDY + '[compare]\nmine = "mine.csv"')
    card, said = replay(cli, rows, pd.date_range("2019-06-25", "2019-07-03"))
    assert_live_equals_pandas(card, counts.loc[: np.load("data/s/series.npz")["times"][-1]], mine)
    assert said.out.startswith("So far, the published forecasts")


def set_up_days(counts, mine, keys=""):
    y, days = counts(90)
    np.savez("s.npz", values=y, times=days)
    Path("s.toml").write_text(
        f'[source]\nfiles = "s.npz"\n[forecast]\nmethod = "SeasonalNaive"\n{keys}[compare]\nmine = "mine.csv"'
    )
    index = pd.MultiIndex.from_product([days, list("0123"), list("012")], names=KEYS)
    mine(pd.DataFrame({"mean": y.ravel()}, index).reset_index()).to_csv("mine.csv", index=False)


def test_a_total_is_scored_only_where_all_its_parts_are_there(cli, counts):
    set_up_days(
        counts, lambda truth: truth.query("origin != '0' or destination != '1'").eval("mean = 1.1 * mean")
    )
    said = cli("forecast", "s.toml").out
    own = pd.read_csv("reports/s/scorecard.csv").query("method == 'mine' and step == 'all'").set_index("sum")
    assert list(own.index) == ["routes", "places"] and "worse than that baseline" in said
    assert_allclose(own[["wape", "bias"]], 0.1)

    def with_a_total(truth):
        total = (
            truth.query("origin == '0'")
            .groupby("ds", as_index=False)["mean"]
            .sum()
            .assign(origin="0", destination="*")
        )
        return pd.concat([truth.query("origin != '0'"), total]).eval("mean = 0.99 * mean")

    set_up_days(counts, with_a_total)
    assert "SeasonalNaive did worse" in cli("forecast", "s.toml").out
    own = pd.read_csv("reports/s/scorecard.csv").query("method == 'mine' and step == 'all'").set_index("sum")
    assert_allclose(own.bias[["routes", "places", "network"]], -0.01)


def test_a_forecast_is_paired_only_with_ours_from_no_earlier_a_cutoff(cli, counts):
    set_up_days(counts, lambda truth: truth.assign(cutoff=truth.ds - pd.Timedelta(days=2)))
    cli("forecast", "s.toml")
    assert set(pd.read_csv("reports/s/scorecard.csv").query("rows == 'mine'").step) == {"all", "1", "2"}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda truth: truth.assign(cutoff=truth.ds), "so it must come before"),
        (lambda truth: pd.concat([truth, truth[:1]]), "two rows for 0 to 0"),
        (lambda truth: truth[truth.ds.dt.day == 1], "is by the month"),
        (lambda truth: truth.drop(columns="mean"), "no column 'mean'"),
    ],
)
def test_a_compared_forecast_that_cannot_be_scored_is_refused(cli, counts, edit, cause):
    set_up_days(counts, edit)
    assert cause in cli("forecast", "s.toml", status=2).err

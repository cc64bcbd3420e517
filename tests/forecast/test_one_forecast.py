"""Each question has one answer, however it is asked and however the counts are held."""

import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, blocks, city, panel_of, trips
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.series.sparse import PackedCounts, SparseCounts

DOCS = Path(__file__).parents[2] / "docs"
COLUMNS = ["DMFMX", "DMFMX-lo-95", "DMFMX-lo-80", "DMFMX-hi-80", "DMFMX-hi-95"]
NETWORKS = {
    "dense": ({"places": 4, "rate": 150}, ""),
    "mostly empty": ({}, ""),
    "sparse": ({"rate": 3, "places": 40}, "sparse = true\n"),
}


def widths(lower, upper):
    return np.mean(np.asarray(upper) - lower)


@pytest.mark.parametrize("kind", NETWORKS)
def test_the_library_the_command_and_a_replay_agree(cli, kind):
    options, keys = NETWORKS[kind]
    rows = city(days=22, **options)[0]
    Path("s.toml").write_text(HOURLY_STUDY + keys)
    rows[rows.when < "2024-01-21"].to_parquet("t.parquet")
    cli("forecast", "s.toml")
    forecast = dmfm.DMFMX().fit(dmfm.Panel.from_study("s.toml")).forecast(24)
    rows.to_parquet("t.parquet")
    cli("forecast", "s.toml", "--as-of=2024-01-20")
    (replay,) = Path("reports/s").glob("*/**/totals.csv")
    for name in ("forecast.csv", "totals.csv", "places.csv"):
        assert Path("reports/s", name).read_text() == replay.with_name(name).read_text()

    listed = pd.read_parquet("reports/s/forecast.parquet").query("destination != 'other'")
    ours = forecast.to_frame([80, 95]).set_index(["unique_id", "ds"])
    assert_allclose(ours.loc[list(zip(listed.unique_id, listed.ds)), COLUMNS], listed[COLUMNS], atol=1e-9)
    places = pd.read_csv("reports/s/places.csv")
    assert_allclose(forecast.places([80, 95]).iloc[:, 2:], places.iloc[:, 2:], rtol=1e-8, atol=1e-8)

    paths, totals = forecast.sample(400, seed=0), pd.read_csv("reports/s/totals.csv").groupby("level")
    for level, drawn in (("network", paths.sum(axis=(2, 3))), ("origin", paths.sum(axis=3))):
        stated = widths(*totals.get_group(level)[["DMFMX-lo-80", "DMFMX-hi-80"]].to_numpy().T)
        assert widths(*np.quantile(drawn, [0.1, 0.9], axis=0)) == pytest.approx(stated, rel=0.2)
    stated = widths(*forecast.interval(95))
    assert widths(*np.quantile(paths, [0.025, 0.975], axis=0)) == pytest.approx(stated, rel=0.2)


def test_a_collapse_in_the_past_does_not_part_the_paths_from_the_totals(cli):
    rng, months = np.random.default_rng(0), np.arange("2010-01", "2024-01", dtype="M8[M]")
    level = np.where(np.arange(len(months)) < 122, 1, 0.1 + 0.01 * (np.arange(len(months)) - 122))
    y = rng.poisson(np.multiply.outer(level * rng.lognormal(0, 0.03, len(level)), rng.gamma(2, 900, (6, 6))))
    np.savez("a.npz", values=y, times=months.astype("M8[D]"))
    cli("forecast", "a.npz", "--horizon=20")
    stated = pd.read_csv("reports/a/totals.csv").query("level == 'network'")[["DMFMX-lo-80", "DMFMX-hi-80"]]
    drawn = dmfm.DMFMX().fit(y, times=months).forecast(20).sample(2000, seed=0).sum(axis=(2, 3))
    assert_allclose(np.diff(np.quantile(drawn, [0.1, 0.9], axis=0).T), np.diff(stated), rtol=0.2)


def test_counts_that_are_steadier_than_poisson_have_one_distribution():
    y = np.random.default_rng(0).binomial(6, 0.9, (200, 5, 5))
    forecast = dmfm.DMFMX().fit(y).forecast(2)
    paths, quantile = forecast.sample(2000, seed=0), forecast.quantile(0.9)
    assert np.mean(paths < quantile) < 0.9 <= np.mean(paths <= quantile)


def test_a_model_without_update_is_scored_between_refits():
    class Half:
        def fit(self, x):
            return SimpleNamespace(forecast=lambda h: SimpleNamespace(mean=[x[-1] / 2] * h))

    y = 100 + dmfm.simulate(80).x
    seldom, always = (dmfm.backtest(y, [Half()], 20, refit_every=every) for every in (5, 1))
    assert_array_equal(seldom.forecasts["Half"], always.forecasts["Half"])


def test_the_manual_s_model_forecasts_a_sparse_network(monkeypatch):
    module = {"__name__": __name__}
    exec(blocks(DOCS / "architecture.md", "python")[0], module)
    panel, model = panel_of(city(days=15)[0]), module["Reverting"]()
    y, places = SparseCounts.of(panel.values), np.stack([panel.values.sum(2), panel.values.sum(1)], axis=2)
    by_place = np.maximum(model.fit(places).forecast(3).mean[..., 0], 0)
    assert_allclose(model.fit(y, times=panel.times).forecast(3).mean.sum(axis=2), by_place, atol=0.01)
    scores = dmfm.backtest(y, [model], 48, times=panel.times).scores.loc["Reverting"]
    assert 0.95 < scores.coverage_95 < 1 and 0.8 < scores.coverage_80 < scores.coverage_95


def test_memory_follows_the_trips():
    rows = trips(size=20_000, days=28)
    rows[["from", "to"]] = np.random.default_rng(0).integers(300, size=(len(rows), 2))
    tracemalloc.start()
    dmfm.DMFMX().fit(panel := panel_of(rows)).forecast(2).interval()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * panel.counts.size and not panel.counts.is_sparse


def test_the_values_of_a_mostly_empty_panel_are_still_an_array():
    panel = panel_of(rows := city(days=15)[0])
    mean = dmfm.DMFMX().fit(panel).forecast(2).mean
    assert isinstance(panel.counts, PackedCounts)
    assert isinstance(panel.values, np.ndarray) and panel.values.sum() == len(rows)
    assert_allclose(dmfm.DMFMX().fit(panel).forecast(2).mean, mean, rtol=1e-9)
    panel.values[-1] += 5
    assert dmfm.DMFMX().fit(panel).forecast(2).mean.sum() > 2 * mean.sum()

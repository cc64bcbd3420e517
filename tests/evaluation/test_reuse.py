"""A backtest that resumes from the last one."""

import numpy as np
import pandas as pd
import pytest
from helpers import city, panel_of
from numpy.testing import assert_allclose, assert_array_equal

from dmfm.evaluation import backtest
from dmfm.evaluation.rolling import Block
from dmfm.models.selection import Settings
from dmfm.series.history import History
from dmfm.series.sparse import SparseCounts

METHODS = ["MFMLSE", "iAR", "DMFMX"]


@pytest.fixture
def rolled(monkeypatch):
    """The cutoffs that are computed."""
    cutoffs, run = [], backtest._run

    def spy(blocks, mapper, ledger):
        cutoffs[:] = [cutoff for block in blocks if type(block) is Block for cutoff in block.cutoffs]
        run(blocks, mapper, ledger)

    monkeypatch.setattr(backtest, "_run", spy)
    return cutoffs


def history(y, days, length, rain=None):
    return History.of(y[:length], days[:length], "US", None if rain is None else rain[:length])


def test_one_more_day_costs_one_cutoff(counts, rolled):
    (y, days), settings = counts(200), Settings(methods=METHODS, last=20, horizon=2, ranks=(1, 1))
    earlier = backtest.run_backtest(history(y, days, 199), settings)
    resumed = backtest.run_backtest(history(y, days, 200), settings, earlier=earlier)
    assert rolled == [199]
    fresh, columns = backtest.run_backtest(history(y, days, 200), settings), ["rmse", "rmse_counts_h2", "mae"]
    assert_allclose(resumed.scores[columns], fresh.scores[columns], rtol=0.002)
    assert_allclose(resumed.interval("MFMLSE"), fresh.interval("MFMLSE"), rtol=0.02, atol=0.2)


@pytest.mark.parametrize(
    ("changed", "first"),
    [("value", 111), ("old value", 100), ("regressor", 108), ("nothing", 117), ("ranks", 100)],
)
def test_a_change_redoes_the_cutoffs_that_saw_it(counts, rolled, changed, first):
    (y, days), rain, options = (
        counts(),
        np.random.default_rng(0).random(120),
        {"methods": METHODS, "last": 20, "horizon": 3},
    )
    earlier = backtest.run_backtest(history(y, days, 119, rain), Settings(**options))
    y[{"value": 110, "old value": 3}.get(changed, 119), 0, 0] += 500
    rain[110] += changed == "regressor"
    settings = Settings(**options, ranks=(2, 2) if changed == "ranks" else None)
    resumed = backtest.run_backtest(history(y, days, 120, rain), settings, earlier=earlier)
    assert rolled == list(range(first, 120))
    fresh = backtest.run_backtest(history(y, days, 120, rain), settings)
    for name in METHODS:
        assert_allclose(resumed.forecasts[name], fresh.forecasts[name], rtol=1e-4)


def test_the_refits_keep_their_schedule(counts, rolled):
    (y, days), result = counts(), None
    for length in range(110, 121):
        settings = Settings(methods=["iAR"], last=20, refit_every=4)
        result = backtest.run_backtest(history(y, days, length), settings, earlier=result)
    assert rolled == [118, 119]
    longer = backtest.run_backtest(history(y, days, 120), Settings(methods=["iAR"], last=30, refit_every=4))
    assert_allclose(result.forecasts["iAR"], longer.forecasts["iAR"][10:])


def test_the_store_resumes(cli, counts):
    y, days = counts()
    for length in (119, 120):
        np.savez("a.npz", values=y[:length], times=days[:length])
        said = cli("backtest", "a.npz", "--methods", "iAR,VAR", "--last", 20).err
    assert "19 of the 20 cutoffs are kept" in said
    cli(
        "backtest", "a.npz", "--methods", "iAR,VAR", "--last", 20, "--data-dir", "new", "--reports-dir", "new"
    )
    assert_array_equal(*(pd.read_csv(f"{folder}/a/rmse.csv")["rmse"] for folder in ("reports", "new")))


def test_another_version_of_the_code_keeps_nothing(counts, rolled):
    (y, days), settings = counts(), Settings(methods=["iAR"], last=20)
    earlier = backtest.run_backtest(history(y, days, 119), settings, code="one")
    backtest.run_backtest(history(y, days, 120), settings, earlier=earlier, code="two")
    assert rolled == list(range(100, 120))


def test_a_sparse_backtest_resumes_with_its_intervals(rolled):
    panel, settings = panel_of(city(days=15)[0]), Settings(methods=["DMFMX"], last=48, horizon=2)
    whole = History.of(SparseCounts.of(panel.values), panel.times)
    earlier = backtest.run_backtest(whole.window(0, 336), settings)
    resumed = backtest.run_backtest(whole, settings, earlier=earlier)
    assert rolled == list(range(336, 360))
    fresh, columns = backtest.run_backtest(whole, settings), ["deviance", "rmse_places"]
    assert_allclose(resumed.scores[columns], fresh.scores[columns], rtol=1e-6)
    assert_allclose(resumed.scores.coverage_95, fresh.scores.coverage_95, atol=0.005)
    assert fresh.scores.coverage_95.between(0.95, 0.999).all()

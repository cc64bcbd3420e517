from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dmfm
from dmfm.estimation import checks, moments
from dmfm.models.registry import PAPER_METHODS

pytestmark = pytest.mark.filterwarnings("ignore::dmfm.NonStationaryWarning")


def literal_trend(y):
    return pd.DataFrame(y.reshape(len(y), -1)).ewm(alpha=0.1, adjust=False).mean().to_numpy().reshape(y.shape)


@pytest.mark.parametrize("form", ["moments", "data"])
@pytest.mark.parametrize("window", [None, 150])
def test_rolling_forecasts_equal_fresh_fits(form, window, monkeypatch):
    y = 100 + dmfm.simulate(230, (5, 4), (2, 2), snr=6, seed=3).x
    trend = literal_trend(y)
    with monkeypatch.context() as patch:
        patch.setattr(moments, "MOST_DENSE_CELLS", 0 if form == "data" else 100)
        result = dmfm.backtest(y, last=30, ranks=(2, 2), window=window)
    assert list(result.forecasts) == list(PAPER_METHODS)
    for name, paths in result.forecasts.items():
        fresh = [
            dmfm.method(name, (2, 2)).fit((y - trend)[t - (window or t) : t]).forecast().mean[0]
            for t in range(200, 230)
        ]
        assert_allclose(paths[:, 0], trend[199:-1] + np.array(fresh) / 0.9, atol=2e-3, rtol=0, err_msg=name)
        assert result.scores.loc[name, "rmse"] == pytest.approx(
            np.sqrt(np.mean((fresh - (y - trend)[200:]) ** 2)), rel=1e-5
        )


def test_dmfmx_rolls_as_it_fits(counts):
    y, days = counts()
    result = dmfm.backtest(y, ["DMFMX"], 5, (2, 2), horizon=2, times=days)
    assert_allclose(
        result.forecasts["DMFMX"][2], dmfm.DMFMX((2, 2)).fit(y[:117], times=days[:117]).forecast(2).mean
    )


def test_refit_every_updates_between_fits(counts):
    y = counts()[0]
    trend, paths = literal_trend(y), dmfm.backtest(y, ["MFV"], 10, (2, 2), refit_every=4).forecasts["MFV"]
    fit = dmfm.method("MFV", (2, 2)).fit((y - trend)[:114]).update((y - trend)[114:117])
    assert_allclose(paths[7], trend[116] + fit.forecast().mean / 0.9, rtol=1e-5)


def test_scores_leave_gaps_out(counts):
    y = counts()[0]
    y[110], y[112:, 0, 0] = np.nan, np.nan
    result = dmfm.backtest(y, ["iAR"], 20, horizon=2)
    score, paths = result.scores.loc["iAR"], result.forecasts["iAR"]
    assert score.rmse_counts == pytest.approx(np.sqrt(np.nanmean((y[100:] - paths[:, 0]) ** 2)))
    assert score.rmse_counts_h2 == pytest.approx(np.sqrt(np.nanmean((y[101:] - paths[:-1, 1]) ** 2)))
    assert score.mae == pytest.approx(np.nanmean(np.abs(y[100:] - paths[:, 0])))
    assert score.rmse == pytest.approx(0.9 * score.rmse_counts)


def test_intervals_cover_at_every_step(counts):
    y, days = counts(400, (6, 6))
    result = dmfm.backtest(y, ["MFMLSE", "DMFMX"], 200, (2, 2), horizon=3, times=days, refit_every=5)
    for name in result.methods:
        for level in (80, 95):
            lower, upper = result.interval(name, level)
            shares = [
                np.mean((lower[: 200 - h, h] <= y[200 + h :]) & (y[200 + h :] <= upper[: 200 - h, h]))
                for h in range(3)
            ]
            assert_allclose(shares, level / 100, atol=0.045 if level == 80 else 0.025)
            assert result.scores.loc[name, f"coverage_{level}"] == pytest.approx(shares[0])


def test_an_unused_route_is_never_promised_trips(counts):
    y = counts()[0]
    y[:, 1, 1] = 0
    assert not dmfm.backtest(y, ["MFMLSE"], 30, (1, 1)).interval("MFMLSE", 80)[0][..., 1, 1].any()


class LastValue:
    def fit(self, x):
        return SimpleNamespace(forecast=lambda h, last=x[-1]: SimpleNamespace(mean=np.array([last] * h)))


class Broken:
    alias = "broken"

    def fit(self, x):
        x[:] = 0
        raise KeyError("oops")


def test_own_models_take_part_and_failures_are_shown_not_replaced(counts):
    scores = dmfm.backtest(
        counts(40, (6, 6))[0], [Broken(), "Xrw", LastValue(), "VAR", dmfm.MAR(), dmfm.MAR("mle")], 10
    ).scores
    assert list(scores.index) == ["broken", "Xrw", "LastValue", "VAR", "MAR", "MAR2"]
    assert scores.rmse["LastValue"] == scores.rmse["Xrw"] > 0
    assert scores.rmse[["broken", "VAR"]].isna().all()
    assert "oops" in scores.note["broken"] and "needs at least 37" in scores.note["VAR"]


def test_a_method_too_large_for_memory_is_skipped(counts, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 400_000)
    scores = dmfm.backtest(counts(150, (10, 10))[0], ["VAR", "iAR"], 5).scores
    assert "GB of memory" in scores.note["VAR"] and scores.rmse["iAR"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last": 119}, "at least 123"),
        ({"methods": ["mfmlse"]}, "did you mean 'MFMLSE'"),
        ({"ranks": (5, 5)}, "none larger"),
        ({"last": 0}, "last is 0"),
    ],
)
def test_bad_settings(counts, options, message):
    with pytest.raises(ValueError, match=message):
        dmfm.backtest(counts()[0], **options)


def test_explosive_fits_are_noted(counts):
    y = counts(60)[0] + 1.3 ** np.arange(60)[:, None, None]
    notes = dmfm.backtest(y, ["MFMLSE", "Xrw"], 10, (1, 1)).notes
    assert "5 of the 5 fits checked were explosive" in notes["MFMLSE"] and "Xrw" not in notes


@pytest.mark.parametrize("length", [130, 400])
def test_a_large_var_is_explosive_when_its_radius_says_so(length):
    fit = dmfm.method("VAR").fit(dmfm.simulate(length, (11, 11)).x)
    assert fit.is_explosive == (fit.spectral_radius > 1) == (length == 130)


def test_coverage_is_reached_and_reported_on_the_routes_in_use(counts):
    used, days = counts(200, (5, 5))
    y = np.pad(used, [(0, 0), (0, 5), (0, 5)])
    result = dmfm.backtest(y, ["DMFMX"], 60, refit_every=10, times=days)
    lower, upper = (bound[:, 0, :5, :5] for bound in result.interval("DMFMX", 80))
    share = np.mean((lower <= used[-60:]) & (used[-60:] <= upper))
    assert share == pytest.approx(0.8, abs=0.03) and result.scores.loc["DMFMX", "coverage_80"] == share

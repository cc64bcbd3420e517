"""Data as it comes, and figures that do not mislead."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR

import dmfm

pytestmark = pytest.mark.filterwarnings(
    "ignore::dmfm.NonStationaryWarning", "ignore::dmfm.ConvergenceWarning"
)
RNG = np.random.default_rng


def later_rmse(model, seen, truth, fitted=400):
    fit = model.fit(seen[:fitted])
    forecasts = fit.forecast_from(dmfm.History(seen), range(fitted, len(seen)), 1)[:, 0]
    return np.sqrt(np.mean((forecasts - truth[fitted:]) ** 2))


@pytest.mark.parametrize("snr", [1, 8])
@pytest.mark.parametrize("estimator", ["lse", "l2e"])
def test_means_and_gaps_cost_little(estimator, snr):
    x = dmfm.simulate(700, snr=snr).x
    y = x + RNG(0).uniform(0, 100, x.shape[1:])
    gappy = np.where(RNG(1).random(x.shape) < 0.15, np.nan, y)
    clean, model = later_rmse(dmfm.DMFM((3, 3), estimator), x, x), dmfm.DMFM((3, 3), estimator, center=True)
    ratios = (later_rmse(model, y, y) / clean, later_rmse(model, gappy, y) / clean)
    assert ratios[0] < 1.02 and ratios[1] < 1.03


@pytest.mark.parametrize(
    "model", [dmfm.DMFMX(), dmfm.DMFM((2, 2), center=True), dmfm.MAR(center=True)], ids=repr
)
def test_a_mask_is_a_gap(model):
    y = RNG(0).poisson(50, (100, 4, 3))
    y[-10:], y[::3, 0] = 0, 0
    forecast = model.fit(np.ma.masked_equal(y, 0)).forecast(2)
    assert_allclose(forecast.mean, 50, atol=4)
    assert np.isfinite(forecast.interval()).all()


def test_a_mean_is_not_explained():
    with pytest.warns(UserWarning, match="center=True"):
        fit = dmfm.DMFM((2, 2)).fit(100 + RNG(0).normal(size=(200, 5, 5)))
    assert fit.diagnostics().explained < 0.02 and f"{fit.diagnostics().explained:.1%}" in fit.summary()


def test_an_update_leaves_the_standard_errors(tmp_path):
    x = dmfm.simulate(1000).x
    fit = dmfm.DMFM((3, 3)).fit(x[:200])
    fit.update(x[200:]).save(tmp_path / "fit")
    assert_allclose(dmfm.load(tmp_path / "fit").standard_errors, fit.standard_errors)


@pytest.mark.parametrize("length", [80, 130])
def test_a_crowded_var_s_intervals_cover(length):
    inside = []
    for repetition in range(40):
        x = dmfm.simulate(length + 1, repetition=repetition).x
        lower, upper = dmfm.method("VAR").fit(x[:-1]).forecast().interval(95)
        inside.append((lower <= x[-1]) & (x[-1] <= upper))
    assert np.mean(inside) == pytest.approx(0.95, abs=0.03)


def test_the_snr_warns_when_the_noise_is_not_identified():
    with warnings.catch_warnings(action="error"):
        assert 1 < dmfm.DMFM((3, 3)).fit(dmfm.simulate(1000, snr=2).x).snr < 10
    with pytest.warns(UserWarning, match="not identified"):
        assert dmfm.DMFM((2, 2), iterate=False).fit(RNG(0).normal(size=(300, 6, 6))).snr >= 0


def test_the_summary_says_when_standard_errors_cover_too_little():
    noisy, clean = (dmfm.simulate(1000, snr=snr).x for snr in (2, 64))
    assert "L2E" in dmfm.DMFM((3, 3)).fit(noisy).summary()
    assert "L2E" not in dmfm.DMFM((3, 3)).fit(clean).summary() + dmfm.DMFM((3, 3), "l2e").fit(noisy).summary()


def test_automatic_ranks_use_the_loadings_lags():
    """One factor remembers the last period, and the other five only the one before."""
    shocks = RNG(0).normal(size=(2002, 3, 2))
    factors = shocks[2:] + shocks[:-2]
    factors[:, 0, 0] = shocks[2:, 0, 0] + shocks[1:-1, 0, 0]
    x = np.pad(factors, [(0, 0), (0, 5), (0, 6)]) + RNG(3).normal(size=(2000, 8, 8))
    assert (dmfm.DMFM(loading_lags=2).fit(x).ranks, dmfm.DMFM().fit(x).ranks) == ((3, 2), (1, 1))


def test_signed_data_needs_no_trend_and_its_bands_cover_at_every_size():
    x = dmfm.simulate(700, snr=4).x
    result = dmfm.backtest(x, ["MFMLSE"], 300, (3, 3), alpha=None, refit_every=50)
    assert_allclose(result.forecasts["MFMLSE"][0], dmfm.DMFM((3, 3)).fit(x[:400]).forecast().mean)
    assert result.scores["rmse"].item() == result.scores["rmse_counts"].item()
    lower, upper = (bound[:, 0] for bound in result.interval("MFMLSE", 80))
    inside, size = (lower <= x[400:]) & (x[400:] <= upper), np.abs(lower + upper)
    thirds = np.digitize(size, np.quantile(size, [1 / 3, 2 / 3]))
    assert_allclose([inside[thirds == third].mean() for third in range(3)], 0.8, atol=0.03)


@pytest.mark.parametrize("lags", [1, 2])
def test_whiteness_and_responses_match_statsmodels(lags):
    x = dmfm.simulate(300, (3, 2), (2, 2)).x
    ours, theirs = dmfm.MAR(dynamics="var", lags=lags).fit(x), VAR(x.reshape(300, 6)).fit(lags, trend="n")
    found, expected = ours.diagnostics(), theirs.test_whiteness(10)
    assert found.whiteness == pytest.approx((expected.test_statistic, expected.df, expected.pvalue))
    assert_allclose(
        found.cells.iloc[4][["ljung_box", "pvalue"]], acorr_ljungbox(theirs.resid[:, 4], [10]).iloc[0]
    )
    assert_allclose(ours.impulse_response(8), theirs.irf(8).irfs, atol=1e-12)


@pytest.mark.parametrize("estimator", ["lse", "l2e"])
def test_a_response_is_the_change_in_the_forecast(estimator):
    x = dmfm.simulate(300).x
    fit, shocked = dmfm.DMFM((3, 3), estimator).fit(x[:-1]), x[-1:].copy()
    shocked[0, 2, 5] += 1
    change = fit.update(shocked).forecast(4).mean - fit.update(x[-1:]).forecast(4).mean
    assert_allclose(fit.impulse_response(4, (2, "5"))[1:], change, atol=1e-12)


def test_the_criteria_and_cross_validation_find_the_true_ranks():
    x = dmfm.simulate(800, (8, 6), (3, 2), snr=2).x
    assert min([(1, 1), (2, 2), (3, 2), (6, 5)], key=lambda r: dmfm.DMFM(r).fit(x).diagnostics().bic) == (
        3,
        2,
    )
    assert dmfm.DMFM("cv").fit(x).ranks == (3, 2)
    result = dmfm.backtest(x, ["MFMLSE", "iAR"], 10, "cv", alpha=None)
    assert result.ranks == (3, 2) and result.notes == {"MFMLSE": "ranks 3 x 2, by cross-validation"}


@pytest.mark.parametrize("estimator", ["lse", "mle"])
def test_reduced_rank_intervals_cover(estimator):
    turns = [np.linalg.qr(RNG(seed).normal(size=(size, 2)))[0] for seed, size in enumerate((4, 3))]
    a1, a2 = (q @ np.array([[0.8, 0.2], [-0.1, 0.7]]) @ q.T for q in turns)
    x = RNG(5).normal(size=(500, 150, 4, 3))
    for t in range(1, len(x)):
        x[t] += a1 @ x[t - 1] @ a2.T
    truth, inside = np.append(a1 / np.linalg.norm(a1), a2 * np.linalg.norm(a1)), []
    for series in x.swapaxes(0, 1):
        fit = dmfm.MAR(estimator, (2, 2)).fit(series)
        inside.append(np.abs(np.append(*fit.coefficients) - truth) <= 1.96 * np.append(*fit.standard_errors))
    assert 0.92 < np.mean(inside) < 0.97


@pytest.mark.parametrize(
    "options", [{}, {"lags": 2}, {"dynamics": "var"}, {"dynamics": "ar"}, {"estimator": "l2e"}]
)
def test_a_stable_fit_is_stable_and_otherwise_the_same(options):
    x = dmfm.simulate(200, (3, 2), (2, 2), rho=0.5).x
    assert_array_equal(*(dmfm.MAR(stable=s, **options).fit(x).forecast().mean for s in (True, False)))
    growing = x + 1.04 ** np.arange(200)[:, None, None] * (-1) ** np.arange(200)[:, None, None]
    free = dmfm.MAR(**options).fit(growing).spectral_radius
    assert dmfm.MAR(stable=True, **options).fit(growing).spectral_radius == pytest.approx(min(free, 0.98))


def test_the_noise_as_printed():
    fit = dmfm.DMFM((3, 3), "l2e", noise="paper").fit(dmfm.simulate(1000, snr=2).x)
    f, phi = fit.factors.reshape(1000, 9), fit.transitions[0]
    w = f[1:] - f[:-1] @ phi.T
    noise = -np.linalg.inv(phi) @ (w[1:].T @ w[:-1]) / len(w)
    values, vectors = np.linalg.eigh((noise + noise.T) / 2)
    assert_allclose(fit.state_space.noise_covariance, vectors * values.clip(0) @ vectors.T, atol=1e-9)


def test_the_start_as_printed():
    x = dmfm.simulate(300, (4, 3), (2, 2)).x
    first, second = dmfm.MAR("proj").fit(x).coefficients
    z = x[:-1] @ second.T
    first = np.einsum("tij,tkj->ik", x[1:], z) @ np.linalg.inv(np.einsum("tij,tkj->ik", z, z))
    assert_allclose(dmfm.MAR(start="proj", max_iter=1).fit(x).coefficients[0], first / np.linalg.norm(first))


def test_a_forecast_that_explodes_warns_or_raises():
    x = 1.1 ** np.arange(40)[:, None, None] * RNG(0).normal(1, 0.01, (40, 2, 2))
    fit = dmfm.method("iAR").fit(x)
    with warnings.catch_warnings(action="error"):
        fit.forecast(3)
    with pytest.warns(dmfm.DataWarning, match="explosion.* on one route"):
        fit.forecast(30)
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="not finite"):
        fit.forecast(9000)

"""What every model promises."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.models.registry import METHODS

pytestmark = pytest.mark.filterwarnings(
    "ignore::dmfm.NonStationaryWarning",
    "ignore::dmfm.ConvergenceWarning",
    "ignore:.*large mean",
    "error::RuntimeWarning",
)

OTHERS = {
    "proj": lambda ranks: dmfm.DMFM(ranks, "proj", lags=2),
    "mle": lambda ranks: dmfm.DMFM(ranks, "mle", loading_method="topup", loading_lags=2),
    "l2e+": lambda ranks: dmfm.DMFM(ranks, "l2e+"),
    "V.L2E": lambda ranks: dmfm.DMFM(ranks, "l2e", dynamics="var"),
    "auto": lambda ranks: dmfm.DMFM(),
    "terms and lags": lambda ranks: dmfm.DMFM(ranks, terms=2, lags=2, max_iter=100),
    "AR(2)": lambda ranks: dmfm.DMFM(ranks, dynamics="ar", lags=2),
    "centred and stable": lambda ranks: dmfm.DMFM(ranks, center=True, stable=True, lags=2),
    "cv": lambda ranks: dmfm.DMFM("cv"),
    "from PROJ": lambda ranks: dmfm.DMFM(ranks, start="proj"),
    "MAR l2e": lambda ranks: dmfm.MAR("l2e"),
    "MARR mle": lambda ranks: dmfm.MAR("mle", ranks, max_iter=100),
}


@pytest.fixture(params=[*METHODS, *OTHERS])
def build(request):
    return OTHERS.get(request.param) or (lambda ranks: dmfm.method(request.param, ranks))


@pytest.mark.parametrize(("shape", "ranks"), [((4, 3), (2, 2)), ((1, 5), (1, 1)), ((3, 2, 2), (2, 1, 2))])
def test_fit_forecast_update_and_save(build, shape, ranks, counts, tmp_path):
    y, model = counts(80, shape)[0], build(ranks)
    given = y[:70].copy()
    fit = model.fit(given)
    given[:] = 0
    forecast = fit.forecast(3)
    assert forecast.mean.shape == (3, *shape)
    assert_allclose(fit.forecast(1).mean[0], forecast.mean[0])
    assert_array_equal(model.fit(y[:70]).forecast(3).mean, forecast.mean)
    (lower, upper), (inner_lower, inner_upper) = forecast.interval(95), forecast.interval(80)
    assert (lower <= inner_lower).all() and (inner_lower < inner_upper).all() and (inner_upper <= upper).all()

    updated = fit.update(y[70:])
    assert_allclose(updated.residuals[-10], y[70] - forecast.mean[0], atol=1e-7)
    assert_allclose(fit.update(y[70:75]).update(y[75:]).forecast(2).mean, updated.forecast(2).mean)
    assert_array_equal(fit.forecast(3).mean, forecast.mean)
    assert isinstance(fit.converged, bool)
    for frozen in (model, fit, forecast):
        with pytest.raises(FrozenInstanceError):
            frozen.model = frozen.mean = None

    updated.save(tmp_path / "fit")
    loaded = dmfm.load(tmp_path / "fit")
    assert loaded.model == model
    assert_allclose(loaded.forecast(3).interval(90), updated.forecast(3).interval(90), atol=1e-9)


def test_zero_and_constant_cells_simply_work(build, counts):
    y = counts(80)[0]
    y[:, 0], y[:, 1, 1] = 0, 7
    forecast = build((2, 2)).fit(y).forecast(2)
    assert np.isfinite(forecast.interval(95)).all()
    assert_allclose(forecast.mean[:, 0], 0, atol=0.01)
    assert_allclose(build((2, 2)).fit(np.zeros((40, 4, 3))).forecast(2).mean, 0, atol=1e-9)


def test_bad_input_says_what_came_and_what_was_expected(build, counts):
    y, model = counts(60)[0], build((2, 2))
    with pytest.raises(ValueError, match=r"shape \(60, 4\); expected"):
        model.fit(y[..., 0])
    with pytest.raises(ValueError, match=r"shape \(4, 3\); expected \(time, 4, 3\)"):
        model.fit(y).update(y[0])
    with pytest.raises(ValueError, match="horizon is 0"):
        model.fit(y).forecast(0)
    with pytest.raises(ValueError, match="percentage"):
        model.fit(y).forecast(1).interval(0.95)
    y[5, 1, 2] = np.inf
    with pytest.raises(ValueError, match=r"inf at index \(5, 1, 2\); expected finite"):
        model.fit(y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: dmfm.DMFM((9, 2)).fit(x), r"ranks \(9, 2\) for periods of shape \(8, 8\)"),
        (lambda x: dmfm.MAR(ranks=(2,)).fit(x), "one for each axis"),
        (lambda x: dmfm.DMFM((2, 2)).fit(x[:2]), "got 2 periods; .* at least 3"),
        (lambda x: dmfm.method("VAR").fit(x), "got 50 periods; a VAR on 64 series needs at least 65"),
        (lambda x: dmfm.DMFM((2, 2), "LSE"), "did you mean 'lse'"),
        (lambda x: dmfm.DMFM((0, 2)), "a rank is 0"),
        (lambda x: dmfm.DMFM((2, 2), "l2e", lags=2), "takes one lag"),
        (lambda x: dmfm.MAR().fit(x * np.nan), "got nan"),
        (lambda x: dmfm.DMFMX().fit(x), "not negative"),
        (lambda x: dmfm.MAR("proj").fit(x[:, :2, :2]).standard_errors, "not available"),
    ],
)
def test_impossible_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(dmfm.simulate(50).x)


def test_named_warnings():
    x = dmfm.simulate(100).x
    with pytest.warns(dmfm.ConvergenceWarning):
        assert not dmfm.MAR(max_iter=1).fit(x).converged
    with pytest.warns(dmfm.ConvergenceWarning):
        dmfm.estimate_loadings(x, (3, 3), max_iter=1)
    for options in ({}, {"lags": 2}, {"dynamics": "ar"}):
        with pytest.warns(dmfm.NonStationaryWarning, match="1.1"):
            dmfm.MAR(**options).fit(x[:, :2, :2] + 1.11 ** np.arange(100)[:, None, None])


@pytest.mark.parametrize("estimator", ["lse", "l2e"])
def test_model_intervals_cover_and_widen(estimator):
    x = dmfm.simulate(1400, snr=4).x
    fit, inside = dmfm.DMFM((3, 3), estimator).fit(x[:1000]), []
    for t in range(1000, 1396, 4):
        lower, upper = fit.forecast(4).interval(90)
        inside.append((lower <= x[t : t + 4]) & (x[t : t + 4] <= upper))
        fit = fit.update(x[t : t + 4])
    assert_allclose(np.mean(inside, axis=(0, 2, 3)), 0.9, atol=0.025)
    assert (np.diff(upper - lower, axis=0) > 0).all()


def test_summary_shows_coefficients_with_their_errors():
    fit = dmfm.DMFM((2, 2)).fit(dmfm.simulate(200, ranks=(2, 2)).x)
    assert f"{fit.coefficients[1][0, 1]:.3f} ({fit.standard_errors[1][0, 1]:.3f})" in fit.summary()


def test_newer_or_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=99)
    np.savez(tmp_path / "pickle.npz", values=np.array([{}]))
    np.savez(tmp_path / "other.npz", values=1)
    for name, message in {"new": "version 99", "pickle": "plain arrays", "other": "does not hold"}.items():
        with pytest.raises(ValueError, match=message):
            dmfm.load(tmp_path / f"{name}.npz")

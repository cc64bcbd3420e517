"""DMFMX and the seasonal mean on a sparse network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import city, panel_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import random_array

import dmfm
from dmfm.models.network.model import is_sparse_network
from dmfm.series.route_values import RouteMatrix
from dmfm.series.sparse import SparseCounts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROWS, RATES = city()


@pytest.fixture(scope="module")
def panel():
    return panel_of(ROWS)


@pytest.fixture(scope="module")
def fit(panel):
    return dmfm.DMFMX().fit(replace(panel, values=SparseCounts.of(panel.values)))


def divergence(forecast):
    """The deviance that a forecast is expected to have a trip, above that of the true rates."""
    truth = RATES[-24:]
    return 2 * np.sum(truth * np.log(truth / forecast) - truth + forecast) / truth.sum()


def test_a_route_matrix_is_its_dense_matrix():
    rng = np.random.default_rng(0)
    parts = [random_array((7, 5), density=0.3, rng=rng, format="csr") for _ in range(2)]
    left, right, rows, columns = (rng.random(shape) for shape in [(7, 2), (5, 2), 7, 5])
    dense = np.diag(rows) @ (sum(parts).toarray() + left @ right.T) @ np.diag(columns)
    matrix = RouteMatrix(parts, left, right, rows, columns)
    assert_allclose(matrix.dense(), dense)
    assert_allclose([*matrix.departures, *matrix.arrivals], [*dense.sum(axis=1), *dense.sum(axis=0)])
    assert_allclose(matrix.at(np.array([6, 0]), np.array([1, 4])), dense[[6, 0], [1, 4]])


def test_it_is_close_to_the_true_rates_on_every_route(panel, fit):
    mean, baseline = fit.forecast(24).mean, dmfm.method("SeasonalMean").fit(panel).forecast(24).mean
    assert (panel.values.sum(axis=0) == 0).any() and (mean > 0).all()
    assert divergence(mean) < 0.2 and divergence(mean) < divergence(baseline) / 2


def test_the_counts_choose_the_model_and_their_storage_does_not(panel, fit):
    assert isinstance(panel.values, np.ndarray)
    assert_array_equal(dmfm.DMFMX().fit(panel).forecast(5).mean, fit.forecast(5).mean)
    history, timetable = dmfm.History.of(panel), np.tile(panel.values[:168], (4, 1, 1))
    others = (
        50 * panel.values,
        timetable,
        panel.values + np.random.default_rng(0).poisson(0.3, timetable.shape),
    )
    assert is_sparse_network(history) and not any(
        is_sparse_network(replace(history, values=other)) for other in others
    )


def test_the_routes_add_up_to_the_places_and_are_made_only_when_asked_for(fit):
    forecast = fit.forecast(24)
    places = forecast.places([80])
    assert "mean" not in vars(forecast)
    assert_allclose(places.departures, forecast.mean.sum(axis=2).ravel())
    assert_allclose(places.arrivals, forecast.mean.sum(axis=1).ravel())


def test_intervals_and_paths_cover_fresh_draws_from_the_true_rates(fit):
    forecast, draws = fit.forecast(24), np.random.default_rng(1).poisson(RATES[-24:], (50, 24, 20, 20))
    balance, last = draws.sum(axis=(1, 2)) - draws.sum(axis=(1, 3)), forecast.places([80])[-20:]
    low, high = last[["balance-lo-80", "balance-hi-80"]].to_numpy().T
    assert 0.72 < np.mean((low <= balance) & (balance <= high)) < 0.9
    low, high = np.quantile(forecast.sample(200, seed=0).sum(axis=(1, 3)), [0.1, 0.9], axis=0)
    assert 0.72 < np.mean((low <= draws.sum(axis=(1, 3))) & (draws.sum(axis=(1, 3)) <= high)) < 0.92
    upper = forecast.quantile(0.9)
    assert_array_equal(upper, np.rint(upper))
    assert 0.9 < np.mean((draws <= upper)[:, upper > 0]) < 0.99


def test_a_station_that_closes_gets_nothing_and_one_that_opens_its_share():
    ends = ROWS[["from", "to"]]
    closed = ends.eq("s05").any(axis=1) & (ROWS.when >= "2024-01-24")
    unopened = ends.eq("s12").any(axis=1) & (ROWS.when < "2024-01-24")
    mean = dmfm.DMFMX().fit(panel_of(ROWS[~closed & ~unopened])).forecast(24).mean
    assert not mean[:, 5].any() and not mean[:, :, 5].any()
    for axis in (1, 2):
        assert_allclose(mean.take(12, axis).sum(), RATES[-24:].take(12, axis).sum(), rtol=0.35)


@pytest.mark.parametrize("name", ["DMFMX", "SeasonalMean"])
def test_update_and_save(name, sparse_storage, tmp_path):
    is_old = ROWS.when < "2024-01-28"
    newer = ROWS[~is_old & (ROWS["from"] != "s03")]
    fit = dmfm.method(name).fit(panel_of(ROWS[is_old])).update(panel_of(newer))
    assert_array_equal(fit._history.values, panel_of(pd.concat([ROWS[is_old], newer])).values)
    fit.save(tmp_path / "fit")
    assert_allclose(dmfm.load(tmp_path / "fit").forecast(3).mean, fit.forecast(3).mean)


def test_a_fit_explains_itself(fit):
    assert [each.shape for each in fit.loadings] == [(20, 5), (20, 5)] and fit.weights(2).shape == (2, 4)
    assert fit.effects.season.iloc[8] > 3 * fit.effects.season.iloc[2]
    assert abs(fit.residuals[200:].mean()) < 0.002


@pytest.mark.parametrize("hours", [8, 30])
def test_a_young_network_with_gaps_is_forecast(panel, hours):
    y = panel.values[6 : 6 + hours].copy()
    y[3], y[5:7, 2] = np.nan, np.nan
    forecast = dmfm.DMFMX().fit(SparseCounts.of(y), times=panel.times[6 : 6 + hours]).forecast(2)
    assert 0 < forecast.mean.sum() < 4 * np.nansum(y, axis=(1, 2)).max()
    assert np.isfinite(forecast.places([80]).iloc[:, 2:]).all(axis=None)


def test_a_sparse_panel_has_the_same_counts_as_a_dense_one(panel, sparse_storage):
    sparse = panel_of(ROWS)
    assert isinstance(sparse.values, SparseCounts) and sparse.provenance == panel.provenance
    assert_array_equal(sparse.values, panel.values)
    assert sparse.to_frame().to_numpy().tolist() == panel.to_frame().query("count > 0").to_numpy().tolist()
    assert_array_equal(*(dmfm.method("Xrw").fit(each).forecast().mean for each in (sparse, panel)))

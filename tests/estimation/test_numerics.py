"""Each routine against a slow, literal version of its formula, or against another library."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, sqrtm
from scipy.optimize import least_squares
from statsmodels.tsa.api import VAR
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dmfm
from dmfm.estimation import kalman, moments
from dmfm.estimation.linalg import leading_eigenvectors, solve_psd
from dmfm.estimation.loadings import vector_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.smoothing import detrend, retrend, running_means
from dmfm.estimation.vector import fit_var
from dmfm.evaluation.simulation import rotated_truth

seeds = st.integers(0, 10_000)


@given(seeds, st.lists(st.integers(1, 4), min_size=2, max_size=3), st.booleans())
def test_both_forms_of_a_sliding_moment_equal_the_literal_sum(seed, shape, dense):
    rng = np.random.default_rng(seed)
    x, mode = rng.normal(size=(20, *shape)), rng.integers(len(shape))
    left, right = ([rng.normal(size=(2, size)) for size in shape] for _ in range(2))
    sample = moments.Sample(x)
    sample.dense = dense

    def unfolded(period, matrices):
        for k, matrix in enumerate(matrices):
            period = period if k == mode else np.moveaxis(np.tensordot(matrix, period, (1, k)), 0, k)
        return np.moveaxis(period, mode, 0).reshape(shape[mode], -1)

    for start, stop in [(0, 9), (0, 10), (3, 14), (15, 20), (1, 6)]:
        expected = sum(unfolded(x[t], left) @ unfolded(x[t - 2], right).T for t in range(start + 2, stop))
        assert_allclose(
            sample.move(start, stop).moment(0, 2, 2).contract(mode, left, right), expected, atol=1e-9
        )
        rows = x[start:stop].reshape(stop - start, -1)
        assert_allclose(sample.gram(), rows @ rows.T, atol=1e-9)


@given(seeds, st.integers(2, 60))
def test_leading_eigenvectors(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, size))
    found, expected = leading_eigenvectors(root @ root.T, 2), np.linalg.svd(root)[0][:, :2]
    assert_allclose(np.abs(found), np.abs(expected), atol=1e-8)


def test_singular_systems_are_solved_in_the_least_squares_sense():
    x = np.random.default_rng(0).normal(size=(30, 3)) * [1e6, 1, 1e-2]
    design, y = np.column_stack([x, x[:, 1], np.zeros(30)]), x @ [[1e-6], [2], [300]]
    assert_allclose(design @ solve_psd(design.T @ design, design.T @ y), y, atol=1e-7)


@pytest.mark.parametrize("dense", [True, False])
def test_vector_loadings_with_more_cells_than_periods(dense):
    sample = moments.Sample(detrend(np.random.default_rng(0).normal(size=(30, 8, 7)))[0])
    sample.dense, rows = dense, sample.values.reshape(30, -1)
    assert_allclose(
        np.abs(vector_loadings(sample, 4)), np.abs(np.linalg.svd(rows[:-1].T @ rows[1:])[0][:, :4]), atol=1e-8
    )


def test_topup_with_more_cells_than_periods():
    x = np.random.default_rng(0).normal(size=(12, 5, 4))
    outer = np.einsum("tij,tkl->ijkl", x[:-1], x[1:]).reshape(5, -1)
    assert_allclose(
        np.abs(dmfm.estimate_loadings(x, (2, 2), "topup", False)[0]), np.abs(np.linalg.svd(outer)[0][:, :2])
    )


def test_lag_2_estimator_minimises_the_papers_objective():
    f = dmfm.simulate(400, (3, 2), (3, 2), snr=3).x
    rows = f.reshape(400, -1)
    g0, g1, g2 = (rows[k:].T @ rows[: 400 - k] / 400 for k in range(3))
    target, weight = g2 @ np.linalg.inv(g1), sqrtm(g1 @ np.linalg.inv(g0) @ g1.T).real

    def transition(theta):
        return np.kron(theta[:9].reshape(3, 3), theta[9:].reshape(2, 2))

    best = least_squares(
        lambda theta: ((transition(theta) - target) @ weight).ravel(),
        np.r_[np.eye(3).ravel(), np.eye(2).ravel()],
        ftol=1e-14,
        xtol=1e-14,
    )
    assert_allclose(dmfm.MAR("l2e", tol=1e-10).fit(f).transitions[0], transition(best.x), atol=1e-6)
    with (
        pytest.warns(dmfm.NonStationaryWarning)
        if np.abs(np.linalg.eigvals(target)).max() >= 1
        else np.errstate()
    ):
        assert_allclose(dmfm.MAR("l2e", dynamics="var").fit(f).transitions[0], target, atol=1e-6)


def test_var_and_ar_match_statsmodels_and_least_squares():
    x = dmfm.simulate(200, (3, 2), (2, 2)).x
    rows = x.reshape(200, -1)
    expected = VAR(rows).fit(2, trend="n").forecast(rows, 4)
    assert_allclose(
        dmfm.MAR(dynamics="var", lags=2).fit(x).forecast(4).mean.reshape(4, -1), expected, atol=1e-9
    )
    weights = np.linalg.lstsq(np.column_stack([rows[1:-1, 3], rows[:-2, 3]]), rows[2:, 3])[0]
    assert_allclose(
        dmfm.MAR(dynamics="ar", lags=2).fit(x).forecast().mean[0, 1, 1], weights @ rows[:-3:-1, 3]
    )


@pytest.mark.parametrize("noise_rank", [4, 2])
def test_kalman_filter_and_smoother_match_statsmodels(noise_rank):
    rng = np.random.default_rng(1)
    transition, y = rng.normal(size=(4, 4)) / 3, rng.normal(size=(150, 4))
    q, r = (root @ root.T for root in (rng.normal(size=(4, 4)), rng.normal(size=(4, noise_rank))))
    theirs = KalmanSmoother(
        4,
        4,
        design=np.eye(4),
        obs_cov=r,
        transition=transition,
        selection=np.eye(4),
        state_cov=q,
        tolerance=0,
    )
    theirs.bind(y)
    theirs.initialize_known(np.zeros(4), solve_discrete_are(transition.T, np.eye(4), q, r))
    expected, system = theirs.smooth(), kalman.state_space(transition, q, r)
    assert_allclose(kalman.kalman_filter(system, y), expected.filtered_state.T, atol=1e-8, rtol=0)
    assert_allclose(kalman.kalman_smoother(system, y), expected.smoothed_state.T, atol=1e-8, rtol=0)


def test_state_space_recovers_the_noise_and_smoothing_helps():
    world = dmfm.simulate(6000, snr=1.5)
    fit = dmfm.DMFM((3, 3), "l2e+").fit(world.x)
    assert fit.estimator == "l2e"
    assert fit.snr == pytest.approx(1.5, rel=0.1)
    assert_allclose(fit.state_space.noise_covariance, np.eye(9), atol=0.25)
    truth = fit.loadings[0].T @ world.loadings[0] @ world.factors @ world.loadings[1].T @ fit.loadings[1]
    raw, filtered, smoothed = (
        np.mean((f - truth) ** 2) for f in (fit.factors, fit.filtered_factors, fit.smoothed_factors)
    )
    assert smoothed < filtered < raw
    assert dmfm.DMFM((3, 3), "l2e+").fit(dmfm.simulate(snr=64).x).estimator == "lse"


@pytest.mark.parametrize("estimator", ["lse", "l2e", "mle"])
def test_intervals_cover_the_true_coefficients(estimator):
    covered = []
    for repetition in range(120):
        world = dmfm.simulate(500, snr=64, repetition=repetition)
        fit = dmfm.DMFM((3, 3), estimator).fit(world.x)
        a1, a2 = rotated_truth(world, fit)
        scale = np.linalg.norm(a1) * np.sign(np.vdot(a1, fit.coefficients[0]))
        covered.append(
            np.abs(np.array(fit.coefficients) - [a1 / scale, a2 * scale])
            < 1.96 * np.array(fit.standard_errors)
        )
    assert 0.93 < np.mean(covered) < 0.97


@given(seeds, st.sampled_from([(3, 3), (1, 2), (5, 6)]))
def test_default_ranks_are_right_uncapped_and_free_of_the_unit(seed, ranks):
    x = dmfm.simulate(600, ranks=ranks, snr=128, seed=seed).x
    assert dmfm.select_ranks(x) == dmfm.select_ranks(1000 * x) == ranks
    assert dmfm.select_ranks(np.pad(x, [(0, 0), (2, 0), (0, 1)])) == ranks
    assert dmfm.select_ranks(x, "ic", iterate=False) == dmfm.select_ranks(x / 1000, "ic", iterate=False)


def test_generator_has_the_stated_snr_and_radius():
    world = dmfm.simulate(20_000, snr=2, rho=0.7)
    assert np.sqrt(np.mean(world.factors**2)) == pytest.approx(2, rel=0.03)
    assert np.abs(np.linalg.eigvals(np.kron(*world.coefficients))).max() == pytest.approx(0.7)


@given(seeds)
def test_retrending_undoes_detrending_at_every_step(seed):
    y = np.random.default_rng(seed).normal(50, 10, (15, 2, 2))
    x, trend = detrend(y)
    assert_allclose(trend[1:], 0.1 * y[1:] + 0.9 * trend[:-1])
    assert_allclose(x, y - trend, atol=1e-12)
    assert_allclose(retrend(x[10:], trend[9]), y[10:])


def test_a_gap_is_imputed_by_the_trend_so_far():
    x, trend = detrend(np.array([np.nan, 10, 20, np.nan, 31]).reshape(-1, 1, 1))
    assert_allclose(trend.ravel(), [0, 10, 11, 11, 13])
    assert_allclose(x.ravel(), [0, 0, 9, 0, 18])


@given(seeds, st.integers(1, 70))
def test_running_means(seed, length):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(length, 2)), rng.uniform(0.01, 1, length)
    expected = [
        [np.average(x[:t], 0, weights[:t] * (1 - a) ** np.arange(t)[::-1]) for a in (0.1, 1.0)]
        for t in range(1, length + 1)
    ]
    assert_allclose(running_means(x, weights, (0.1, 1.0))[1:], expected, atol=1e-10)


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("dead_until", [0, 62])
def test_a_var_that_moves_along_equals_least_squares_afresh(lags, dead_until):
    x = np.random.default_rng(0).normal(size=(90, 3, 4))
    x[:dead_until, 0, 0] = 0
    sample, rows = Sample(x), x.reshape(90, -1)
    for start, stop in [(0, 60), (0, 61), (1, 62), (3, 64), (3, 66), (3, 66), (0, 65), (30, 90)]:
        lagged = np.hstack([rows[start + lags - lag : stop - lag] for lag in range(1, lags + 1)])
        expected = np.linalg.lstsq(lagged, rows[start + lags : stop])[0]
        assert_allclose(np.hstack(fit_var(sample.move(start, stop), lags)), expected.T, atol=1e-8)

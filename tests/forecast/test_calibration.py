"""The intervals against the same rules written out a cell at a time, and against known distributions."""

from math import copysign, isnan

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from scipy.optimize import brentq

import dmfm
from dmfm.forecast.calibration import Calibration
from dmfm.forecast.record import PastForecasts
from dmfm.forecast.small_counts import SmallCounts
from dmfm.series.history import History


def literal_bounds(y, paths, warm, level):
    """paths[t][step] is the forecast of y[t + step]; the first `warm` cutoffs only start the calibration."""
    power, (steps, cells) = 1 if (y[:warm] < 0).any() else 2, paths.shape[1:]
    pairs, recent, ratios = list(np.ndindex(steps, cells)), [1], []
    seen, scale = dict.fromkeys(pairs, 0), dict.fromkeys(pairs, 0.0)
    student = stats.t(4, scale=1 / stats.t(4).expect(abs))

    def excess(multiple):
        inside = sum(weight for ratio, weight in ratios if ratio <= multiple)
        return (inside + 600 * (2 * student.cdf(multiple) - 1)) / (
            600 + sum(weight for _, weight in ratios)
        ) - level / 100

    def root(x):
        return copysign(abs(x) ** (1 / power), x)

    def growth(forecast):
        return max(forecast / 10, 1) ** 0.25 if power == 2 else 1

    def trusted(step, cell):
        live = [pair for pair in pairs if pair[0] == step and scale[pair] > 1e-6]
        pooled = np.average([scale[pair] for pair in live], weights=[seen[pair] for pair in live])
        widening = 1 + 0.5 / max(seen[step, other] for other in range(cells))
        own = widening * (pooled + min(seen[step, cell] / 8, 1) * (scale[step, cell] - pooled))
        return max(own, trusted(step - 1, cell)) if step else own

    result = np.empty((2, len(y) - warm, steps, cells))
    for t in range(len(y)):
        multiple = brentq(excess, 0, 50)
        for step, cell in pairs if t >= warm else ():
            forecast = paths[t, step, cell]
            reach = multiple * trusted(step, cell) * (1 + recent[t]) / 2 * growth(forecast)
            ends = root(forecast) + np.array([-reach, reach])
            lower, upper = ends * abs(ends) ** (power - 1)
            if not (y[:t] < 0).any():
                lower, upper = max(lower, 0) if (y[:t, cell] > 0).any() else 0, max(upper, 0)
            result[:, t - warm, step, cell] = lower, upper
        errors = {
            (step, cell): abs(root(y[t, cell]) - root(paths[t - step, step, cell]))
            / growth(paths[t - step, step, cell])
            for step, cell in pairs
            if step <= t and not isnan(y[t, cell])
        }
        judged = [pair for pair in errors if seen[pair] >= 60 and scale[pair] > 1e-6]
        ratios += [
            (errors[pair] / scale[pair] * 2 / (1 + recent[t - pair[0]]), cells / len(judged))
            for pair in judged
        ]
        for pair, error in errors.items():
            seen[pair] += 1
            scale[pair] += (error - scale[pair]) / min(seen[pair], 60)
        weights = {pair: max(paths[t, *pair], 10) if power == 2 else 1 for pair in errors if pair[0] == 0}
        latest, usual = (
            sum(weight * each[pair] for pair, weight in weights.items()) for each in (errors, scale)
        )
        recent.append(recent[t] + (latest / usual - recent[t]) / 3 if weights else recent[t])
    return result


def bounds_in_turn(y, paths, warm):
    """The (2, periods, steps, cells) 80% bounds at each cutoff after the first `warm`."""
    calibration, bounds = Calibration(PastForecasts.of_periods(paths, y, History(y)), warm), []
    for path in paths[warm:]:
        bounds.append(calibration.estimates(path, [80])[1:])
        calibration.advance()
    return np.array(bounds)[:, :, 0].swapaxes(0, 1)


def replayed(y, means, warm=60):
    """The (2, periods, *cells) 80% bounds one step ahead, for forecasts that are the true means."""
    paths = np.broadcast_to(means, y.shape)[:, None].astype(float)
    return bounds_in_turn(y, paths, warm)[:, :, 0]


@pytest.mark.parametrize(("unit", "shift"), [(0.7, 0), (1, -6)], ids=["fractions", "signed"])
def test_bounds_match_the_literal_rules(unit, shift):
    rng, warm, means = np.random.default_rng(0), 25, np.array([0, 0.1, 3, 8, 50, 400])
    y = unit * rng.poisson(means, (90, 6)) + float(shift)
    y[rng.random(y.shape) < 0.1], y[50] = np.nan, np.nan
    paths = unit * means * rng.uniform(0.8, 1.2, (90, 3, 6)) + shift
    ours, literal = bounds_in_turn(y, paths, warm), literal_bounds(y, paths, warm, 80)
    # The multiple is read from a histogram whose bins are 3% wide.
    assert (np.abs(ours - literal) <= 0.005 * (literal[1] - literal[0]) + 1e-9).all()


@pytest.mark.parametrize("truth", [stats.poisson(0.3), stats.nbinom(1, 0.25), stats.binom(5, 0.95)])
def test_small_counts_get_the_quantiles_of_their_own_distribution(truth):
    y = truth.rvs((62, 200), random_state=0).astype(float)
    assert_array_equal(replayed(y, truth.mean())[:, -1, 0], truth.ppf([0.1, 0.9]))


def test_with_no_outcomes_yet_a_small_count_is_negative_binomial():
    means, shares = np.array([0.575, 1.575, 2.975]) ** 2, np.array([0.025, 0.5, 0.9])
    expected = stats.nbinom(1 / 0.15, 1 / (1 + 0.15 * means)).ppf(shares[:, None])
    assert_array_equal(SmallCounts(1).quantiles(np.zeros(3, int), means, shares[:, None]), expected)


def test_routes_of_every_size_are_covered_beside_routes_that_are_never_used():
    rng, means = np.random.default_rng(0), np.repeat([0, 0.15, 0.7, 3, 20, 200], 50)
    y = rng.poisson(means * rng.gamma(100, 0.01, (260, len(means)))).astype(float)
    lower, upper = replayed(y, means)
    shares = ((lower <= y[60:]) & (y[60:] <= upper)).reshape(200, 6, 50).mean(axis=(0, 2))
    assert (shares[1:4] >= 0.8).all() and (np.abs(shares[4:] - 0.8) < 0.03).all()
    assert (upper[:, :50] == 0).all() and (upper[:, :200] % 1 == 0).all()


def test_a_total_is_covered_at_its_peak_as_well():
    rng, hour = np.random.default_rng(0), np.arange(2460) % 24
    means = np.where(hour % 6 == 0, 3000, 300)[:, None]
    y = rng.poisson(means * rng.gamma(400, 1 / 400, means.shape)).astype(float)
    lower, upper = replayed(y, means)
    assert ((lower <= y[60:]) & (y[60:] <= upper))[::6].mean() > 0.7


def monthly_widths(level, horizon=12):
    """The widths of the network's 80% intervals, as shares of its forecast, for a series with 3% of noise."""
    rng, months = np.random.default_rng(0), np.datetime64("2010-01") + np.arange(len(level))
    y = rng.poisson(np.multiply.outer(level * rng.lognormal(0, 0.03, len(level)), rng.gamma(2, 900, (3, 3))))
    total = dmfm.DMFMX().fit(y, times=months).forecast(horizon).aggregate(origins="all", destinations="all")
    return (np.diff(total.interval(80), axis=0) / total.mean).ravel()


def test_one_collapse_among_few_errors_leaves_the_intervals_sane():
    calm, collapsed = monthly_widths(np.ones(72)), monthly_widths(np.where(np.arange(72) < 48, 1, 0.1))
    assert (calm < collapsed).all() and (collapsed < 4 * calm).all()


def test_intervals_follow_a_stormy_spell_and_widen_with_the_horizon():
    noise = np.random.default_rng(0).normal(size=(200, 30))
    widths = []
    for latest in (0.2, 1, 3):
        y = 100 * noise * np.where(np.arange(200) < 194, 1, latest)[:, None]
        past = PastForecasts.of_periods(np.zeros((200, 5, 30)), y, History(y))
        _, (lower,), (upper,) = Calibration(past).estimates(np.zeros((5, 30)), [80])
        assert (np.diff(upper - lower, axis=0) >= 0).all()
        widths.append(np.mean(upper - lower))
    assert widths[0] < 0.7 * widths[1] < 0.4 * widths[2]

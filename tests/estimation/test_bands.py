"""The intervals against the same rules written out a cell at a time, and against known distributions."""

from math import copysign, exp, isnan

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dmfm.estimation.bands import Calibration
from dmfm.estimation.small_counts import SmallCounts


def literal_bounds(y, paths, warm, step, level):
    """paths[t][step] is the forecast of y[t + step]; the first `warm` cutoffs only start the calibration."""
    cells, allowed = range(y.shape[1]), 1 - level / 100

    power = 1 if (y[:warm] < 0).any() else 2

    def root(x):
        return copysign(abs(x) ** (1 / power), x)

    def growth(forecast):
        return max(forecast / 10, 1) ** 0.25 if power == 2 else 1

    def error(t, cell):
        return abs(root(y[t, cell]) - root(paths[t - step, step, cell])) / growth(paths[t - step, step, cell])

    first = [[error(t, cell) for t in range(step, warm) if not isnan(y[t, cell])] for cell in cells]
    seen, scale = [len(errors) for errors in first], [sum(errors) / len(errors) for errors in first]
    live = [cell for cell in cells if scale[cell] > 1e-6]
    multiple = np.quantile([e / scale[cell] for cell in live for e in first[cell]], 1 - allowed)
    result, issued = np.empty((2, len(y) - warm, len(cells))), {}
    for t in range(warm, len(y)):
        for cell in cells:
            centre, width = root(paths[t, step, cell]), multiple * scale[cell] * growth(paths[t, step, cell])
            lower, upper = (
                (centre + side * width) * abs(centre + side * width) ** (power - 1) for side in (-1, 1)
            )
            if not (y[:t] < 0).any():
                lower, upper = max(lower, 0) if (y[:t, cell] > 0).any() else 0, max(upper, 0)
            result[:, t - warm, cell] = lower, upper
        known = [cell for cell in cells if not isnan(y[t, cell])]
        issued[t] = {cell: multiple * scale[cell] for cell in cells if scale[cell] > 1e-6}
        widths = issued[max(t - step, warm)]
        misses = [error(t, cell) > widths[cell] for cell in known if cell in widths]
        if misses:
            multiple *= exp(0.2 * (np.mean(misses) - allowed))
        for cell in known:
            seen[cell] += 1
            scale[cell] += (error(t, cell) - scale[cell]) / min(seen[cell], 40)
    return result


def replayed(y, means, warm=60):
    """The (2, periods, *cells) 80% bounds one step ahead, for forecasts that are the true means."""
    paths = np.broadcast_to(means, y.shape)[:, None].astype(float)
    bounds = np.array(list(Calibration(y[:warm], paths[:warm], [80]).replay(paths[warm:], y[warm:])))
    return bounds[:, :, 0, 0].swapaxes(0, 1)


@pytest.mark.parametrize(("unit", "shift"), [(0.7, 0), (1, -6)], ids=["fractions", "signed"])
def test_bounds_match_the_literal_rules(unit, shift):
    rng, warm, means = np.random.default_rng(0), 25, np.array([0, 0.1, 3, 8, 50, 400])
    y = unit * rng.poisson(means, (90, 6)) + float(shift)
    y[rng.random(y.shape) < 0.1], y[50] = np.nan, np.nan
    paths = unit * means * rng.uniform(0.8, 1.2, (90, 3, 6)) + shift
    ours = np.array(list(Calibration(y[:warm], paths[:warm], [80]).replay(paths[warm:], y[warm:])))
    for step in range(3):
        assert_allclose(
            ours[:, :, 0, step].swapaxes(0, 1), literal_bounds(y, paths, warm, step, 80), atol=1e-9
        )


@pytest.mark.parametrize("truth", [stats.poisson(0.3), stats.nbinom(1, 0.25), stats.binom(5, 0.95)])
def test_small_counts_get_the_quantiles_of_their_own_distribution(truth):
    y = truth.rvs((62, 200), random_state=0).astype(float)
    assert_array_equal(replayed(y, truth.mean())[:, -1, 0], truth.ppf([0.1, 0.9]))


def test_with_no_outcomes_yet_a_small_count_is_negative_binomial():
    means, shares = np.array([0.55, 1.55, 2.95]) ** 2, np.array([0.025, 0.5, 0.9])
    expected = stats.nbinom(1 / 0.15, 1 / (1 + 0.15 * means)).ppf(shares[:, None])
    assert_array_equal(SmallCounts().quantiles(means, shares), expected)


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

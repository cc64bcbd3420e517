"""Tests of whether differences in accuracy are more than chance, and the errors of naive forecasts."""

from functools import lru_cache
from itertools import chain
from math import ceil, erfc, sqrt

import numpy as np
from numpy.typing import NDArray

from dmfm.arrays import Array
from dmfm.evaluation.metrics import RMSE
from dmfm.series.counts import Counts
from dmfm.series.routes import RouteLayout

RESAMPLES = 2000
PERIODS_AT_ONCE = 256
NAMES = ("zero", "the mean", "the last value")


def standard_error(series: Array) -> float:
    """Return the standard error of the mean, by Newey and West's formula with n^(1/3) lags."""
    centred, n = series - series.mean(), len(series)
    lags = min(ceil(n ** (1 / 3)), n - 1)
    products = sum((1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1))
    return sqrt(max(centred @ centred + 2 * products, 0)) / n


def diebold_mariano(loss: Array, benchmark: Array) -> tuple[float, float]:
    """Compare two series of losses. Return the statistic, negative if `loss` is lower, and two-sided p."""
    error = standard_error(loss - benchmark)
    if error <= 1e-12 * benchmark.mean():
        return np.nan, np.nan
    statistic = float((loss - benchmark).mean()) / error
    return statistic, erfc(abs(statistic) / sqrt(2))


@lru_cache(maxsize=1)
def stationary_bootstrap(length: int) -> NDArray[np.int64]:
    """Return (RESAMPLES, length) bootstrap indices, in blocks of mean length sqrt(length). The seed is 0."""
    rng, position = np.random.default_rng(0), np.arange(length)
    restarts = rng.random((RESAMPLES, length)) < 1 / int(sqrt(length))
    run_start = np.maximum.accumulate(np.where(restarts, position, 0), axis=1)
    first = np.take_along_axis(rng.integers(length, size=restarts.shape), run_start, axis=1)
    return (first + position - run_start) % length


def gain_interval(loss: Array, benchmark: Array) -> Array:
    """Return a 95% bootstrap interval for the % cut in RMSE, from each period's MSE and the benchmark's."""
    known = ~np.isnan(benchmark)
    resamples = stationary_bootstrap(int(known.sum()))
    ours, theirs = (series[known][resamples].mean(axis=1) for series in (loss, benchmark))
    return np.percentile(100 * (1 - np.sqrt(ours / np.maximum(theirs, np.finfo(float).eps))), [2.5, 97.5])


def confidence_set(losses: Array, resamples: NDArray[np.int64] | None = None) -> Array:
    """Return each method's p-value in the model confidence set, from (periods, methods) losses.

    It is Hansen, Lunde and Nason's, by the range statistic. The 90% set has the methods with p >= 0.1.
    """
    p_values, remaining, highest = np.ones(losses.shape[1]), list(range(losses.shape[1])), 0.0
    if len(remaining) < 2:
        return p_values
    indices = stationary_bootstrap(len(losses)) if resamples is None else resamples
    means = losses.mean(axis=0)
    noise = np.array([column[indices].mean(axis=1) for column in losses.T]) - means[:, None]
    differences = noise[:, None] - noise
    tie = 1e-9 * np.abs(means).min() + np.finfo(float).tiny  # methods that differ by rounding alone are tied
    spread = np.maximum(np.sqrt(np.mean(differences**2, axis=2)), tie)
    observed, differences = (means[:, None] - means) / spread, differences / spread[..., None]
    while len(remaining) > 1:
        pairs = np.ix_(remaining, remaining)
        worst = observed[pairs].max(axis=1)
        if worst.max() < 1e-3:
            break
        highest = max(highest, float(np.mean(differences[pairs].max(axis=(0, 1)) > worst.max())))
        p_values[remaining.pop(int(worst.argmax()))] = highest
    return p_values


def simple_rmses(counts: Counts, routes: RouteLayout, last: int) -> dict[str, float]:
    """Return the one-step RMSE, over the `last` periods, of forecasting zero, the mean and the last value."""
    zero, total, seen, latest = np.zeros((4, *routes.cells))
    sums, starts = np.zeros((len(NAMES), 2)), range(0, len(counts), PERIODS_AT_ONCE)
    periods = chain.from_iterable(routes.apply(counts[start : start + PERIODS_AT_ONCE]) for start in starts)
    for index, period in enumerate(periods):
        if index >= len(counts) - last:
            sums += [RMSE.sums(period, guess) for guess in (zero, total / np.maximum(seen, 1), latest)]
        known = ~np.isnan(period)
        np.add(total, period, out=total, where=known)
        np.copyto(latest, period, where=known)
        seen += known
    return dict(zip(NAMES, RMSE.score(*sums.T).tolist()))

"""Joint paths of the coming periods, with the distributions that the intervals have.

A random sum of past paths of errors, with Gaussian weights, has the correlations that those had between all
cells and steps. It says which quantile of its own distribution each outcome of a path takes. The same sum of
the network's errors gives the path's totals, and the cells are then moved a little to add up to those.
"""

import numpy as np
from scipy.special import ndtr

from dmfm.arrays import NEGLIGIBLE, Array, known_means
from dmfm.forecast.calibration import Calibration, is_whole
from dmfm.forecast.record import PastForecasts
from dmfm.series.routes import RouteList

WIDEST_ERROR = 4  # times a cell's mean error, so that one collapse does not set all the correlations
RANGE = np.array([0.025, 0.975])[:, None, None]  # the shares between which a cell has room to be moved


def draw_paths(forecast: Array, cells: PastForecasts, count: int, rng: np.random.Generator) -> Array:
    """Draw (count, steps, cells) paths around a (steps, cells) forecast, given the past ones of its cells."""
    total, weights = cells.total(), rng.normal(size=(count, len(cells.forecasts)))
    of_cells, of_total = Calibration(cells), Calibration(total, is_counts=not (cells.actual[:, 0] < 0).any())
    paths = of_cells.quantiles(forecast, joint_shares(cells, of_cells, weights, rng))
    totals = of_total.quantiles(
        forecast.sum(axis=1, keepdims=True), joint_shares(total, of_total, weights, rng)
    )
    lowest, highest = of_cells.quantiles(forecast, RANGE)
    room = np.maximum(paths - lowest, 0) * (highest - lowest)
    paths += (
        (totals - paths.sum(axis=2, keepdims=True)) * room / (room.sum(axis=2, keepdims=True) + NEGLIGIBLE)
    )
    if of_cells.is_whole:  # rounding at random keeps the mean
        paths = np.floor(paths + rng.random(paths.shape))
    return np.maximum(paths, 0) if of_cells.is_counts else paths


def joint_shares(
    past: PastForecasts, calibration: Calibration, weights: Array, rng: np.random.Generator
) -> Array:
    """Return (count, steps, cells) uniform draws. A cell that has had no error is independent of the rest."""
    errors = calibration.errors(past.actual, past.forecasts)
    limit = WIDEST_ERROR * known_means(np.abs(errors))
    errors = np.clip(np.nan_to_num(errors), -limit, limit)
    sizes = np.linalg.norm(errors, axis=0)
    normal = np.tensordot(weights, errors / np.where(sizes, sizes, 1), 1)
    normal[:, sizes == 0] = rng.normal(size=(len(weights), np.count_nonzero(sizes == 0)))
    return ndtr(normal)


def spread_paths(
    departures: Array, forecast: Array, routes: RouteList, past: PastForecasts, rng: np.random.Generator
) -> Array:
    """Spread (count, steps, origins) paths over the routes of a (steps, origins, destinations) forecast.

    The shares vary from path to path by as much as those of the listed `routes` have in their `past`.
    """
    are_trips = is_whole(past.actual[:, 0])
    shape = 1 / (_share_variance(routes, past, are_trips) + NEGLIGIBLE)
    paths = np.empty((len(departures), *forecast.shape))
    for path, totals in zip(paths, departures * forecast.any(axis=2)):
        shares = forecast * (rng.gamma(shape, size=forecast.shape) + NEGLIGIBLE)
        shares /= shares.sum(axis=2, keepdims=True) + np.finfo(float).tiny
        path[:] = rng.multinomial(totals.astype(int), shares) if are_trips else totals[..., None] * shares
    return paths


def _share_variance(routes: RouteList, past: PastForecasts, are_trips: bool) -> float:
    """Estimate the relative variance of a route's share of its origin, beyond Poisson noise, by moments."""
    is_known = ~np.isnan(past.actual[:, 0] + past.forecasts[:, 0])
    actual, forecasts = (np.where(is_known, each[:, 0], 0) for each in (past.actual, past.forecasts))
    starts = np.flatnonzero(np.diff(routes.origin, prepend=-1))
    departed, expected = (
        np.add.reduceat(each, starts, axis=1)[:, routes.origin] for each in (actual, forecasts)
    )
    means = (forecasts * departed / (expected + NEGLIGIBLE))[:, routes.is_listed]
    excess = (actual[:, routes.is_listed] - means) ** 2 - (means if are_trips else 0)
    return max(0.0, float(excess.sum() / (np.sum(means**2) or 1)))

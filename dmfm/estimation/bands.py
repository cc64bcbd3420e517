"""Prediction intervals for counts, calibrated on a method's own past errors.

A small forecast gets whole-number bounds from `small_counts`. For the others, errors are measured between
square roots, where a count's Poisson noise does not depend on its size. What all trips share, such as the
weather, still grows with the forecast. For each step ahead, with e the size of a cell's error:

    bounds    (root(forecast) -/+ multiple * scale * forecast^(1/4))^2
    scale     for each cell, the mean of e / forecast^(1/4), which forgets over MEMORY periods
    multiple  for all cells; it starts at the quantile of the scaled errors over the warm-up, and is then
              multiplied by exp(ADAPTATION * (share of cells missed - share allowed)) each period

The power 1/4 is halfway between Poisson noise alone, 0, and errors in proportion to the forecast, 1/2.
The last rule is that of adaptive conformal inference (Gibbs and Candes 2021), applied to the width.
Data with negative values are no counts, so for them no roots are taken.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count
from math import ceil, gcd
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array, known_means
from dmfm.estimation.linalg import flatten
from dmfm.estimation.small_counts import SMALL, SmallCounts
from dmfm.runtime.parallel import in_order

MEMORY = 40  # periods over which a cell's scale forgets
ADAPTATION = 0.2  # change in the log of the multiple for each unit of excess misses
FULL_RATE_STEPS = 7  # beyond this step, misses are known so late that adapting at full rate would overshoot
MONITORED_CELLS = 5000  # the most cells, evenly spread, whose misses move the multiple
FEW_ERRORS = 80  # a sample this small, as from a single series, gets small-sample quantiles
WARM_UP = 60  # in-sample cutoffs that start the calibration
LEAST_SCALE = 1e-6  # a cell with no more error than this is covered by any interval, and says nothing
LEAST_ERRORS = 8  # a cell with fewer borrows the others' scale for the rest
POISSON_ERROR = 0.4  # the mean error between square roots, which serves until there is one to go by


class Bounds(NamedTuple):
    lower: Array  # (levels, horizon, *cells)
    upper: Array


def warm_up_length(history: int, horizon: int) -> int:
    return min(WARM_UP + horizon - 1, history // 2)


def latest_cutoffs(history: int, horizon: int) -> range:
    """Return the cutoffs before the history's end whose errors start the intervals."""
    return range(history - warm_up_length(history, horizon), history)


def require_cutoffs(cutoffs: int, horizon: int) -> None:
    if cutoffs < horizon:
        raise InputError(f"intervals {horizon} periods ahead need at least {2 * horizon} periods of history")


class PastForecasts(NamedTuple):
    """A method's forecasts at the latest consecutive cutoffs, and the periods that followed."""

    actual: Array  # (cutoffs, *cells)
    forecasts: Array  # (cutoffs, horizon, *cells)
    warm_up: int  # how many of them start a calibration; the rest then adapt it

    def of_cells(self, cells: slice) -> "PastForecasts":
        return PastForecasts(self.actual[:, cells], self.forecasts[:, :, cells], self.warm_up)

    def calibration(self, levels: Sequence[float]) -> "Calibration":
        calibration = Calibration(self.actual[: self.warm_up], self.forecasts[: self.warm_up], levels)
        for forecast, period in zip(self.forecasts[self.warm_up :], self.actual[self.warm_up :]):
            calibration.advance(forecast, period)
        return calibration

    def whole_paths(self) -> tuple[Array, Array]:
        """Return the counts and the forecasts, as (paths, horizon, *cells), where all the steps are known."""
        horizon = self.forecasts.shape[1]
        require_cutoffs(len(self.actual), horizon)
        actual = np.moveaxis(np.lib.stride_tricks.sliding_window_view(self.actual, horizon, axis=0), -1, 1)
        return actual, self.forecasts[: len(actual)]


class Calibration:
    """One method's prediction intervals, updated from one cutoff to the next.

    Parameters
    ----------
    actual : (n, *cells), the periods that follow the warm-up's cutoffs; NaN where missing
    warm_up : (n, horizon, *cells) forecasts at consecutive cutoffs
    levels : percentages
    """

    def __init__(self, actual: Array, warm_up: Array, levels: Sequence[float]) -> None:
        cutoffs, horizon = warm_up.shape[:2]
        require_cutoffs(cutoffs, horizon)
        actual, warm_up = flatten(actual), warm_up.reshape(cutoffs, horizon, -1)
        self._is_counts = self._uses_roots = not (actual < 0).any()
        self._is_whole = self._is_counts and is_whole(actual)
        misses = 1 - np.array(levels) / 100
        self._tails = np.concatenate([misses / 2, 1 - misses / 2])
        self._small = [SmallCounts() for _ in range(horizon)]

        def start(step: int) -> _Width:
            outcomes, forecasts = actual[step:], warm_up[: cutoffs - step, step]
            self._small[step].learn(outcomes, forecasts)
            errors = self._error(outcomes, forecasts)
            return _Width(errors, misses[:, None], step + 1, POISSON_ERROR * self._is_whole)

        self._widths = list(in_order(start, range(horizon)))
        self._pending = deque(warm_up[-horizon:], maxlen=horizon)
        self._is_used = (actual > 0).any(axis=0)  # for the other cells, zero is never ruled out

    def bounds(self, forecast: Array) -> Bounds:
        """Return the bounds around a (horizon, *cells) forecast from the current cutoff."""
        steps = [self._bounds_at(step, cells) for step, cells in enumerate(flatten(forecast))]
        return Bounds(*np.stack(steps, axis=2).reshape(2, -1, *forecast.shape))

    def _bounds_at(self, step: int, forecast: Array) -> Array:
        """Return the (2, levels, cells) lower and upper bounds of one step."""
        width = self._widths[step].current() * self._growth(forecast)
        centre = _root(forecast) if self._uses_roots else forecast
        bounds = np.stack([centre - width, centre + width])
        if self._uses_roots:
            bounds = _square(bounds)
        if self._is_whole:
            is_small = forecast < SMALL
            quantiles = self._small[step].quantiles(forecast[is_small], self._tails)
            bounds[..., is_small] = quantiles.reshape(*bounds.shape[:2], -1)
        if self._is_counts:
            np.maximum(bounds, 0, out=bounds)
            bounds[0] *= self._is_used
        return bounds

    def advance(self, forecast: Array, actual: Array) -> None:
        """Move to the next cutoff, given this cutoff's forecast and the period that followed it."""
        actual = actual.ravel()
        self._pending.append(flatten(forecast))
        self._is_used |= actual > 0
        self._is_counts = self._is_counts and not (actual < 0).any()
        self._is_whole = self._is_whole and self._is_counts and is_whole(actual)
        for step, issued in enumerate(reversed(self._pending)):
            self._widths[step].learn(self._error(actual, issued[step]))
            self._small[step].learn(actual, issued[step])

    def _error(self, actual: Array, forecast: Array) -> Array:
        """Return e / forecast^(1/4). It is NaN in gaps, and where `small_counts` gives the bounds."""
        errors = np.abs(_root(actual) - _root(forecast) if self._uses_roots else actual - forecast)
        errors /= self._growth(forecast)
        return np.where(forecast < SMALL, np.nan, errors) if self._is_whole else errors

    def _growth(self, forecast: Array) -> Array | float:
        """Return forecast^(1/4), relative to that of a small count. Two roots are faster than a power."""
        return np.sqrt(np.sqrt(np.maximum(forecast / SMALL, 1))) if self._uses_roots else 1

    def replay(self, forecasts: Array, actual: Array) -> Iterator[Bounds]:
        """Yield the bounds at each of the next cutoffs in turn."""
        for forecast, period in zip(forecasts, actual):
            yield self.bounds(forecast)
            self.advance(forecast, period)


class _Width:
    """The intervals' half-widths at one step ahead, on the square-root scale."""

    def __init__(self, errors: Array, misses: Array, step: int, first_scale: float) -> None:
        self.misses = misses  # (levels, 1): the share of outcomes that may fall outside
        seen, own = np.isfinite(errors).sum(axis=0), known_means(errors)
        live = own > LEAST_SCALE
        borrowed = np.median(own[live]) if live.any() else first_scale
        self.seen = np.maximum(seen, LEAST_ERRORS)
        self.scale = borrowed + (own - borrowed) * seen / self.seen
        # With no error to go by, these are the quantiles of an exponential distribution.
        ratios = errors[:, live] / self.scale[live]
        self.multiple = _quantiles(ratios, 1 - misses) if live.any() else -np.log(misses)
        self._adaptation = ADAPTATION * min(1, FULL_RATE_STEPS / step)
        self._stride = _stride(len(self.scale))
        self._issued = deque([self._monitored_widths()] * step, maxlen=step)

    def _monitored_widths(self) -> Array:
        scale = self.scale[:: self._stride]
        return np.maximum.accumulate(self.multiple) * np.where(scale > LEAST_SCALE, scale, np.nan)

    def current(self) -> Array:
        """Return the (levels, cells) half-widths. A higher level is never narrower than a lower one."""
        return np.maximum.accumulate(self.multiple) * self.scale

    def learn(self, error: Array) -> None:
        """Update the widths. An error is compared with the width that was issued with its forecast."""
        known, excess = ~np.isnan(error), error[:: self._stride] - self._issued[0]
        if monitored := np.count_nonzero(~np.isnan(excess[0])):
            missed = np.count_nonzero(excess > 0, axis=1, keepdims=True) / monitored
            self.multiple = self.multiple * np.exp(self._adaptation * (missed - self.misses))
        self.seen += known
        self.scale += np.where(known, error - self.scale, 0) / np.minimum(self.seen, MEMORY)
        self._issued.append(self._monitored_widths())


def _quantiles(ratios: Array, shares: Array) -> Array:
    """Return the quantiles. A small sample understates the tail, so it is ranked out of n + 1."""
    known = ratios[~np.isnan(ratios)]
    return np.quantile(known, shares, method="weibull" if known.size <= FEW_ERRORS else "linear")


def is_whole(values: Array) -> bool:
    return not (np.floor(values) < values).any()


def _root(x: Array) -> Array:
    root = np.abs(x)
    return np.copysign(np.sqrt(root, out=root), x, out=root)


def _square(root: Array) -> Array:
    return root * np.abs(root)


def _stride(cells: int) -> int:
    """Return a sampling stride coprime with `cells`, so that it does not revisit a few destinations."""
    return next(stride for stride in count(ceil(cells / MONITORED_CELLS)) if gcd(stride, cells) == 1)

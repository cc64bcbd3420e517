"""Prediction intervals for counts, calibrated on a method's own past errors.

Errors are measured between square roots, where a count's noise hardly depends on its size. For each step
ahead, with e the size of a cell's error:

    bounds    (root(forecast) -/+ multiple * scale)^2
    scale     for each cell, the mean of e, which forgets over MEMORY periods
    multiple  for all cells; it starts at the quantile of e / scale over the warm-up, and is then
              multiplied by exp(ADAPTATION * (share of cells missed - share allowed)) each period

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
from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import flatten

MEMORY = 40  # periods over which a cell's scale forgets
ADAPTATION = 0.2  # change in the log of the multiple for each unit of excess misses
FULL_RATE_STEPS = 7  # beyond this step, misses are known so late that adapting at full rate would overshoot
MONITORED_CELLS = 5000  # the most cells, evenly spread, whose misses move the multiple
FEW_ERRORS = 80  # a sample this small, as from a single series, gets small-sample quantiles
WARM_UP = 60  # in-sample cutoffs that start the calibration
LEAST_SCALE = 1e-6  # a cell with no more error than this is covered by any interval, and says nothing


class Bounds(NamedTuple):
    lower: Array  # (levels, horizon, *cells)
    upper: Array


def warm_up_length(history: int, horizon: int) -> int:
    return min(WARM_UP + horizon - 1, history // 2)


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
        if cutoffs < horizon:
            raise InputError(
                f"intervals {horizon} periods ahead need at least {2 * horizon} periods of history"
            )
        self._is_counts = self._uses_roots = not (actual < 0).any()
        misses = 1 - np.array(levels)[:, None] / 100
        self._widths = [
            _Width(flatten(self._error(actual[step:], warm_up[: cutoffs - step, step])), misses, step + 1)
            for step in range(horizon)
        ]
        self._pending = deque(warm_up[-horizon:], maxlen=horizon)
        self._is_used = (actual > 0).any(axis=0)  # for the other cells, zero is never ruled out

    def bounds(self, forecast: Array) -> Bounds:
        """Return the bounds around a (horizon, *cells) forecast from the current cutoff."""
        centre = _root(forecast) if self._uses_roots else forecast
        width = np.stack([width.current() for width in self._widths], axis=1).reshape(-1, *forecast.shape)
        lower, upper = centre - width, centre + width
        if self._uses_roots:
            lower, upper = _square(lower), _square(upper)
        if self._is_counts:
            return Bounds(np.where(self._is_used, np.maximum(lower, 0), 0), np.maximum(upper, 0))
        return Bounds(lower, upper)

    def advance(self, forecast: Array, actual: Array) -> None:
        """Move to the next cutoff, given this cutoff's forecast and the period that followed it."""
        self._pending.append(forecast)
        self._is_used |= actual > 0
        self._is_counts = self._is_counts and not (actual < 0).any()
        for step, (width, issued) in enumerate(zip(self._widths, reversed(self._pending))):
            width.learn(self._error(actual, issued[step]).ravel())

    def _error(self, actual: Array, forecast: Array) -> Array:
        return np.abs(_root(actual) - _root(forecast) if self._uses_roots else actual - forecast)

    def replay(self, forecasts: Array, actual: Array) -> Iterator[Bounds]:
        """Yield the bounds at each of the next cutoffs in turn."""
        for forecast, period in zip(forecasts, actual):
            yield self.bounds(forecast)
            self.advance(forecast, period)


class _Width:
    """The intervals' half-widths at one step ahead, on the square-root scale."""

    def __init__(self, errors: Array, misses: Array, step: int) -> None:
        self.misses = misses  # (levels, 1): the share of outcomes that may fall outside
        self.seen = np.isfinite(errors).sum(axis=0)
        self.scale = np.nansum(errors, axis=0) / np.maximum(self.seen, 1)
        live = self.scale > LEAST_SCALE
        ratios = errors[:, live] / self.scale[live]
        # With no error to go by, these are the quantiles of an exponential distribution.
        self.multiple = _quantiles(ratios, 1 - misses) if live.any() else -np.log(misses)
        # A cell never seen yet borrows the others' scale until its first error replaces it.
        self.scale[self.seen == 0] = self.scale[live].mean() if live.any() else 0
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
        self.scale += np.where(known, error - self.scale, 0) / np.clip(self.seen, 1, MEMORY)
        self._issued.append(self._monitored_widths())


def _quantiles(ratios: Array, shares: Array) -> Array:
    """Return the quantiles. A small sample understates the tail, so it is ranked out of n + 1."""
    known = ratios[~np.isnan(ratios)]
    return np.quantile(known, shares, method="weibull" if ratios.size <= FEW_ERRORS else "linear")


def _root(x: Array) -> Array:
    return np.copysign(np.sqrt(np.abs(x)), x)


def _square(root: Array) -> Array:
    return root * np.abs(root)


def _stride(cells: int) -> int:
    """Return a sampling stride coprime with `cells`, so that it does not revisit a few destinations."""
    return next(stride for stride in count(ceil(cells / MONITORED_CELLS)) if gcd(stride, cells) == 1)

"""Prediction intervals for counts, calibrated on a method's own past errors.

Errors are measured between square roots, where a count's noise hardly depends on its size, and divided by
a running scale for each cell. One multiple of that scale serves all cells. It starts at the quantile of
the first errors, then widens after too many misses and narrows after too few.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.linalg import Array

MEMORY = 40  # periods over which a cell's scale forgets
ADAPTATION = 0.2  # change in the log of the multiple for each unit of excess misses
WARM_UP = 60  # in-sample origins that start the calibration


def warm_up_length(history: int, horizon: int) -> int:
    return min(WARM_UP + horizon - 1, history // 2)


def bands(
    actual: Iterable[Array], warm_up: Array, forecasts: Array, levels: Sequence[float]
) -> Iterator[tuple[Array, Array]]:
    """For each origin of `forecasts`, its lower and upper bounds, of shape (levels, horizon, *cells).

    Parameters
    ----------
    actual : the series from the first warm-up origin on; NaN where missing
    warm_up, forecasts : (origins, horizon, *cells) at consecutive origins
    """
    known, horizon = warm_up.shape[:2]
    if known < horizon:
        raise InputError(f"intervals {horizon} periods ahead need at least {2 * horizon} periods of history")
    misses = 1 - np.array(levels)[:, None] / 100
    rows = [row.ravel() for row in actual]
    counts = not any((row < 0).any() for row in rows[:known])
    used = np.any([row > 0 for row in rows[:known]], axis=0)  # for the other cells, zero is never ruled out
    paths = [path.reshape(horizon, -1) for part in (warm_up, forecasts) for path in part]
    steps = []
    for step in range(horizon):
        errors = [_error(rows[i + step], paths[i][step]) for i in range(known - step)]
        steps.append(_Calibration(np.array(errors), misses))
    for origin in range(known, len(paths)):
        centre = _root(paths[origin])
        width = np.stack([calibration.width() for calibration in steps], axis=1)
        lower, upper = (bound * np.abs(bound) for bound in (centre - width, centre + width))
        if counts:
            lower, upper = np.maximum(lower, 0) * used, np.maximum(upper, 0)
        yield lower.reshape(-1, *forecasts.shape[1:]), upper.reshape(-1, *forecasts.shape[1:])
        if origin < len(rows):
            used |= rows[origin] > 0
            counts = counts and not (rows[origin] < 0).any()
            for step, calibration in enumerate(steps):
                calibration.learn(_error(rows[origin], paths[origin - step][step]))


class _Calibration:
    def __init__(self, errors: Array, misses: Array) -> None:
        self.misses = misses
        self.seen = np.isfinite(errors).sum(axis=0)
        self.scale = np.nansum(errors, axis=0) / np.maximum(self.seen, 1)
        live = self.scale > 1e-6
        ratios = errors[:, live] / self.scale[live]
        self.multiple = np.nanquantile(ratios, 1 - misses) if live.any() else -np.log(misses)
        # A cell never seen yet borrows the others' scale until its first error replaces it.
        self.scale[self.seen == 0] = self.scale[live].mean() if live.any() else 0

    def width(self) -> Array:
        return np.maximum.accumulate(self.multiple) * self.scale

    def learn(self, error: Array) -> None:
        known = error == error
        # Cells that are always zero are covered by any interval, so they say nothing about its width.
        if live := np.count_nonzero(judged := known & (self.scale > 1e-6)):
            missed = np.count_nonzero((error > self.width()) & judged, axis=1, keepdims=True) / live
            self.multiple = self.multiple * np.exp(ADAPTATION * (missed - self.misses))
        self.seen += known
        self.scale += np.where(known, error - self.scale, 0) / np.clip(self.seen, 1, MEMORY)


def _root(x: Array) -> Array:
    return np.copysign(np.sqrt(np.abs(x)), x)


def _error(actual: Array, forecast: Array) -> Array:
    return np.abs(_root(actual) - _root(forecast))

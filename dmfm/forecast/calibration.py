"""The distribution of an outcome given its forecast, calibrated on a method's own past errors.

A small forecast of whole numbers has the distribution in `small_counts`. For the others, errors are measured
between square roots, where a count's Poisson noise does not depend on its size. What all trips share, such
as the weather, still grows with the forecast. With e the size of an error between roots,

    quantile  (root(forecast) + multiple * scale * forecast^(1/4))^2
    scale     for each step and cell, the exponentially weighted mean of e / forecast^(1/4)
    multiple  for each step, a quantile of all cells' errors, each over the scale that was known before it

The power 1/4 is halfway between Poisson noise alone, 0, and errors in proportion to the forecast, 1/2. The
multiples are symmetric, and are shrunk toward Student's. Data with negative values are not counts, so for
them no roots are taken.
"""

import itertools
from collections.abc import Sequence
from math import ceil, gcd
from typing import NamedTuple

import numpy as np
from scipy.special import beta, stdtr

from dmfm.arrays import Array, Integers, flatten
from dmfm.forecast.record import PastForecasts
from dmfm.forecast.small_counts import SMALL, SmallCounts

LEAST_SCALE = 1e-6  # a cell with no more error than this is covered by any interval, and says nothing
LEAST_ERRORS = 8  # a cell with fewer, that do not overlap, borrows the others' scale for the rest
POISSON_ERROR = 0.4  # the mean error between square roots, which serves until there is one to go by
MULTIPLES = np.append(0, np.geomspace(0.05, 50, 120))  # the edges of the histogram of errors over scales
DEGREES_OF_FREEDOM, PRIOR_ERRORS = 4, 60  # of Student's distribution, and the errors that it counts for
ERRORS_A_PERIOD = 10  # the most that one period counts for, since its cells' errors are correlated
MONITORED_CELLS = 1000  # the most cells, evenly spread, whose errors enter that histogram


class Estimates(NamedTuple):
    """A forecast with its intervals."""

    mean: Array  # (horizon, *cells)
    lower: Array  # (levels, horizon, *cells)
    upper: Array


class Calibration:
    """The distribution of outcomes around forecasts, as it was known at one cutoff of a record.

    Parameters
    ----------
    cutoff : how many of the record's periods are known at first; by default all. `advance` adds the next.
    is_counts : false for quantities that may be negative even if none has been
    """

    def __init__(self, past: PastForecasts, cutoff: int | None = None, is_counts: bool = True) -> None:
        cutoffs, steps, cells = past.forecasts.shape
        self.past, self._cutoff = past, 0
        known = past.actual[:cutoff, 0]
        self.is_counts = self._uses_roots = is_counts and not (known < 0).any()
        self.is_whole = self.is_counts and is_whole(known)
        self._scales, self._seen = np.zeros((2, steps, cells))
        self._multiples, self._small = (
            np.tile(PRIOR_ERRORS * _students_shares(), (steps, 1)),
            SmallCounts(steps),
        )
        self._enough = LEAST_ERRORS * past.lengths[:, None]
        self._has_trips = np.zeros(cells, bool)
        self._monitored = slice(None, None, _stride(cells))
        for _ in range(cutoffs if cutoff is None else cutoff):
            self.advance()

    def advance(self) -> None:
        """Move to the next cutoff, and learn from the outcomes that are complete by then."""
        issued_at, steps = self._cutoff - self.past.lags, np.arange(len(self.past.lags))
        actual, forecasts = self.past.actual[issued_at, steps], self.past.forecasts[issued_at, steps]
        actual[issued_at < 0] = np.nan
        self._cutoff += 1
        self._has_trips |= (actual > 0).any(axis=0)
        self.is_counts = self.is_counts and not (actual[0] < 0).any()
        self.is_whole = self.is_whole and self.is_counts and is_whole(actual[0])
        errors = np.abs(self.errors(actual, forecasts))
        if self.is_whole:
            self._small.learn(actual, forecasts)
            errors[forecasts < SMALL] = np.nan
        self._learn_multiples(errors)
        is_known = ~np.isnan(errors)
        self._seen += is_known
        self._scales += np.where(is_known, errors - self._scales, 0) / np.clip(
            self._seen, 1, self.past.memory
        )

    def errors(self, actual: Array, forecasts: Array) -> Array:
        """Return the errors on the scale on which they are calibrated, with their signs."""
        if not self._uses_roots:
            return actual - forecasts
        return (_root(actual) - _root(forecasts)) / _growth(forecasts)

    def quantiles(self, forecast: Array, shares: Array, cells: Integers | slice = slice(-1)) -> Array:
        """Return the values that these shares of the outcomes should not exceed.

        Parameters
        ----------
        forecast : (steps, n), from the current cutoff
        shares : (k, 1, 1), or (k, steps, n) for a share of each outcome's own. The result is (k, steps, n).
        cells : the position of each of the n among the record's cells, or -1 if it is not among them
        """
        scales, has_trips = self._trusted_scales(), np.append(self._has_trips, True)
        deviations = self._multiples_at(shares) * scales[:, cells]
        values = (
            _square(_root(forecast) + deviations * _growth(forecast))
            if self._uses_roots
            else forecast + deviations
        )
        if self.is_whole and (is_small := forecast < SMALL).any():
            own_shares = np.broadcast_to(shares, values.shape)[:, is_small]
            values[:, is_small] = self._small.quantiles(
                np.nonzero(is_small)[0], forecast[is_small], own_shares
            )
        if self.is_counts:  # where there has never been a trip, zero is not ruled out
            values = np.maximum(values, 0, out=values) * (has_trips[cells] | (shares >= 0.5))
        return values

    def estimates(self, forecast: Array, levels: Sequence[float]) -> Estimates:
        """Return the (steps, *cells) forecast of the record's own cells, with intervals at these levels."""
        bounds = self.quantiles(flatten(forecast), tails_of(levels))
        return Estimates(forecast, *bounds.reshape(2, len(levels), *forecast.shape))

    def _learn_multiples(self, errors: Array) -> None:
        errors, scales, seen = (each[:, self._monitored] for each in (errors, self._scales, self._seen))
        is_judged = (seen >= self._enough) & (scales > LEAST_SCALE) & (errors >= 0)
        steps, judged = np.nonzero(is_judged)[0], is_judged.sum(axis=1)
        bins = np.searchsorted(MULTIPLES[1:-1], errors[is_judged] / scales[is_judged])
        weights = np.minimum(ERRORS_A_PERIOD / np.maximum(judged, 1), 1) / self.past.lengths
        np.add.at(self._multiples.reshape(-1), steps * self._multiples.shape[1] + bins, weights[steps])

    def _multiples_at(self, shares: Array) -> Array:
        """Return the signed multiples of the scale at (k, 1 or steps, n) shares, as (k, steps, n)."""
        cumulative = np.cumulative_sum(self._multiples, axis=1, include_initial=True)
        within = np.broadcast_to(np.abs(2 * shares - 1), (len(shares), len(cumulative), shares.shape[2]))
        sizes = [np.interp(within[:, step] * own[-1], own, MULTIPLES) for step, own in enumerate(cumulative)]
        return np.sign(shares - 0.5) * np.stack(sizes, axis=1)

    def _trusted_scales(self) -> Array:
        """Return the (steps, cells + 1) scales, shrunk toward the last column, which is that of all cells."""
        weights = self._seen * (self._scales > LEAST_SCALE)
        pooled = np.sum(weights * self._scales, axis=1) / np.maximum(weights.sum(axis=1), 1)
        # A step with no error yet takes the scale of the one before, grown as a random walk's would be.
        reach = np.sqrt(self.past.lags + 1)
        for step in np.flatnonzero(pooled == 0):
            pooled[step] = pooled[step - 1] * reach[step] / reach[step - 1] if step else POISSON_ERROR
        trust = np.minimum(self._seen / self._enough, 1)
        return np.column_stack([pooled[:, None] + trust * (self._scales - pooled[:, None]), pooled])


def tails_of(levels: Sequence[float]) -> Array:
    """Return the (2 levels, 1, 1) shares below the lower bounds at these levels, and then below the upper."""
    halves = np.array(levels) / 200
    return np.concatenate([0.5 - halves, 0.5 + halves])[:, None, None]


def is_whole(values: Array) -> bool:
    """Say whether all the values that are known are whole numbers."""
    return not (np.floor(values) < values).any()


def _students_shares() -> Array:
    """Return the shares of Student's distribution between neighbouring MULTIPLES of its mean size."""
    freedom = DEGREES_OF_FREEDOM
    mean_size = 2 * np.sqrt(freedom) / ((freedom - 1) * beta(freedom / 2, 1 / 2))
    return 2 * np.diff(stdtr(freedom, MULTIPLES * mean_size))


def _growth(forecast: Array) -> Array:
    """Return forecast^(1/4), relative to that of a small count. Two roots are faster than a power."""
    return np.sqrt(np.sqrt(np.maximum(forecast / SMALL, 1)))


def _root(x: Array) -> Array:
    root = np.abs(x)
    return np.copysign(np.sqrt(root, out=root), x, out=root)


def _square(root: Array) -> Array:
    return root * np.abs(root)


def _stride(cells: int) -> int:
    """Return a sampling stride coprime with `cells`, so that it does not revisit a few destinations."""
    return next(
        stride for stride in itertools.count(ceil(cells / MONITORED_CELLS)) if gcd(stride, cells) == 1
    )

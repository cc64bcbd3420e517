"""The distribution of an outcome given its forecast, calibrated on a method's own past errors.

A small forecast of whole numbers has the distribution in `small_counts`. For the others, errors are measured
between square roots, where a count's Poisson noise does not depend on its size. What all trips share, such
as the weather, still grows with the forecast. With e the size of an error between roots,

    quantile  (root(forecast) + t * scale * (1 + recent) / 2 * forecast^(1/4))^2
    t         a quantile of all errors over their scales, shrunk toward Student's with 4 degrees of freedom
    scale     for each step and cell, the exponentially weighted mean of e / forecast^(1/4)
    recent    the last few one-step errors of all cells, over their scales: high in a stormy spell

The power 1/4 is halfway between Poisson noise alone, 0, and errors in proportion to the forecast, 1/2. Data
with negative values are not counts, so for them no roots are taken.

A collapse spoils every forecast that was made before it, but it is one event. So those errors together add
no more to a scale than the error that a random walk would have at that step.
"""

from collections import deque
from collections.abc import Collection, Sequence
from math import ceil
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from dmfm.arrays import Array, Integers, Mask, flatten
from dmfm.forecast.record import PastForecasts, usual_paths
from dmfm.forecast.small_counts import SMALL, SmallCounts

LEVELS = (80, 95)  # of the intervals that are published
LEAST_SCALE = 1e-6  # a cell with no more error than this is covered by any interval, and says nothing
LEAST_ERRORS = 8  # a cell with fewer, that do not overlap, borrows the others' scale for the rest
LEAST_APART = 3  # with fewer such errors in every cell, a step's scale is raised toward a random walk's
WIDENING = 0.5  # a scale from n such errors is itself uncertain, so it is multiplied by 1 + WIDENING / n
POISSON_ERROR = 0.4  # the mean error between square roots, which serves until there is one to go by
DEGREES_OF_FREEDOM = 4  # with which Student's distribution has a mean size of exactly one
RECENT_PERIODS, RECENT_DAYS = 3, 1 / 3  # over which `recent` forgets: the periods of so many days, if more
COLLAPSE = 20  # times the median of the one-step errors
MULTIPLES = np.append(0, np.geomspace(0.05, 50, 240))  # the edges of the histogram of errors over scales
PRIOR_ERRORS = 600  # that Student's distribution counts for in it
ERRORS_A_PERIOD = 10  # the most that one period counts for, since its errors are correlated
MONITORED = 5000  # the most of a period's errors, evenly spread, that enter it


class Estimates(NamedTuple):
    """A forecast with its intervals."""

    mean: Array  # (horizon, *cells)
    lower: Array  # (levels, horizon, *cells)
    upper: Array


class _Scales:
    """The exponentially weighted `means` of the sizes of errors, and how many of them each has `seen`."""

    def __init__(self, shape: tuple[int, ...], memory: int) -> None:
        (self.means, self.seen), self.memory = np.zeros((2, *shape)), memory

    def learn(self, errors: Array) -> None:
        is_known = ~np.isnan(errors)
        self.seen += is_known
        self.means += np.where(is_known, errors - self.means, 0) / self.span

    @property
    def span(self) -> Array:
        """The number of errors that each mean is in effect of."""
        return np.clip(self.seen, 1, self.memory)

    def shrunk(self, enough: Integers | int) -> Array:
        """Return the (steps, cells + 1) means, shrunk toward the last column, which is that of all cells."""
        weights = self.seen * (self.means > LEAST_SCALE)
        pooled = (np.sum(weights * self.means, axis=1) / np.maximum(weights.sum(axis=1), 1))[:, None]
        return np.hstack([pooled + np.minimum(self.seen / enough, 1) * (self.means - pooled), pooled])


class Calibration:
    """The distribution of outcomes around forecasts, as it was known at one cutoff of a record.

    Parameters
    ----------
    cutoff : how many of the record's periods are known at first; by default all. `advance` adds the next.
    is_counts : false for quantities that may be negative even if none has been
    scored : earlier cutoffs, whose bounds at LEVELS are kept in `earlier` if there were errors to go by
    widens : whether a later step's scale is at least an earlier one's; false if its growth is divided out
    """

    def __init__(
        self,
        past: PastForecasts,
        cutoff: int | None = None,
        is_counts: bool = True,
        scored: Collection[int] = (),
        widens: bool = True,
    ) -> None:
        _, steps, cells = past.forecasts.shape
        self._widens = widens
        self.past, self._single, self._cutoff = past, past.single or past, 0
        known, paths = self._single.actual[:cutoff, 0], usual_paths(past.per_day)
        self.is_counts = self._uses_roots = is_counts and not (known < 0).any()
        self.is_whole = self.is_counts and is_whole(known)
        self._scales, self._one_step = _Scales((steps, cells), paths // 2), _Scales((1, cells), paths // 2)
        self._small, self._has_trips = SmallCounts(steps), np.zeros(cells, bool)
        self._recent, self._since_collapse = np.ones(len(past.forecasts) + 1), np.inf  # at each cutoff
        self._multiples = PRIOR_ERRORS * _students_shares()
        first = map(self._sizes, known, self._single.forecasts[:, 0])
        self._usual = deque((float(np.nanmean(each)) for each in first if not np.isnan(each).all()), paths)
        self.earlier: dict[int, Array] = {}
        for at in range(len(known)):
            if at in scored and at >= past.lags[-1] + LEAST_ERRORS:
                self.earlier[at] = self.quantiles(past.forecasts[at].astype(float), tails_of(LEVELS))
            self.advance()

    def advance(self) -> None:
        """Move to the next cutoff, and learn from the outcomes that are complete by then."""
        latest = self._single.actual[self._cutoff, 0]
        self._has_trips |= latest > 0
        self.is_counts = self.is_counts and not (latest < 0).any()
        self.is_whole = self.is_whole and self.is_counts and is_whole(latest)
        self._learn_one_step(latest, self._single.forecasts[self._cutoff, 0])
        issued_at, steps = self._cutoff - self.past.lags, np.arange(len(self.past.lags))
        actual, forecasts = self.past.actual[issued_at, steps], self.past.forecasts[issued_at, steps]
        actual[issued_at < 0] = np.nan
        sizes, is_spoilt = self._sizes(actual, forecasts), self.past.lags >= self._since_collapse
        self._learn_multiples(sizes * 2 / (1 + self._recent[issued_at, None]), is_spoilt)
        if is_spoilt.any():
            most = self._random_walks()[:, :-1] * self._scales.span / (self.past.lags[:, None] + 1)
            sizes[is_spoilt] = np.minimum(sizes, most)[is_spoilt]
        self._scales.learn(sizes)
        if self.is_whole:
            self._small.learn(actual, forecasts)
        self._cutoff += 1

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
        scales, has_trips = (
            self._trusted_scales() * (1 + self._recent[self._cutoff]) / 2,
            np.append(self._has_trips, True),
        )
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

    def _sizes(self, actual: Array, forecasts: Array) -> Array:
        """Return the sizes of the errors, with NaN for those of small counts."""
        sizes = np.abs(self.errors(actual, forecasts))
        return np.where(forecasts < SMALL, np.nan, sizes) if self.is_whole else sizes

    def _learn_one_step(self, actual: Array, forecasts: Array) -> None:
        """Follow the (cells,) errors of the latest period, and tell whether it was a collapse."""
        self._since_collapse += 1
        self._recent[self._cutoff + 1] = recent = self._recent[self._cutoff]
        if not (is_known := ~np.isnan(errors := self._sizes(actual, forecasts))).any():
            return
        size = errors[is_known].mean()
        if (
            len(self._usual) >= LEAST_ERRORS
            and size > COLLAPSE * median(self._usual) > COLLAPSE * LEAST_SCALE
        ):
            self._since_collapse = 0
        else:
            self._one_step.learn(errors)
        self._usual.append(size)
        # Busy cells show a storm through less Poisson noise.
        weights = np.maximum(forecasts[is_known] * self._uses_roots, SMALL)
        if (usual := weights @ self._one_step.means[0, is_known]) > LEAST_SCALE:
            self._recent[self._cutoff + 1] += (weights @ errors[is_known] / usual - recent) / max(
                RECENT_PERIODS, RECENT_DAYS * self.past.per_day
            )

    def _learn_multiples(self, sizes: Array, is_spoilt: Mask) -> None:
        """Count the (steps, cells) errors, over the scales that were known before them, in the histogram."""
        scales, lengths = self._scales, self.past.lengths[:, None]
        is_settled = scales.seen >= np.maximum(LEAST_ERRORS * lengths, scales.memory)
        is_judged = (sizes >= 0) & is_settled & (scales.means > LEAST_SCALE)
        if len(judged := np.flatnonzero(is_judged & ~is_spoilt[:, None])):
            judged = judged[:: ceil(len(judged) / MONITORED)]
            bins = np.searchsorted(MULTIPLES[1:-1], sizes.flat[judged] / scales.means.flat[judged])
            weight = min(ERRORS_A_PERIOD, sizes.shape[1]) / len(judged) / lengths.mean()
            self._multiples += weight * np.bincount(bins, minlength=len(self._multiples))

    def _multiples_at(self, shares: Array) -> Array:
        """Return the signed multiples of the scale below which these shares of the errors lie."""
        cumulative = np.cumulative_sum(self._multiples, include_initial=True)
        return np.sign(shares - 0.5) * np.interp(
            np.abs(2 * shares - 1) * cumulative[-1], cumulative, MULTIPLES
        )

    def _random_walks(self) -> Array:
        """Return the (steps, cells + 1) scales that the one-step errors would lead to in a random walk."""
        lags, lengths = self.past.lags[:, None], self.past.lengths[:, None]
        one_step = self._one_step.shrunk(LEAST_ERRORS)
        # For the same relative error, a sum of n periods has n^(1/4) times the error between roots.
        growth = np.sqrt(lags + 1 - (lengths - 1) / 2) * lengths ** (0.25 if self._uses_roots else 1)
        return growth * (one_step if one_step.any() else one_step + POISSON_ERROR)

    def _trusted_scales(self) -> Array:
        """Return the (steps, cells + 1) scales, raised where there are few errors to go by."""
        lengths = self.past.lengths[:, None]
        scales, apart = (
            self._scales.shrunk(LEAST_ERRORS * lengths),
            self._scales.seen.max(axis=1)[:, None] / lengths,
        )
        scales += np.maximum(1 - apart / LEAST_APART, 0) * np.maximum(self._random_walks() - scales, 0)
        scales *= 1 + WIDENING / np.maximum(apart, 1)
        return np.maximum.accumulate(scales) if self._widens else scales


def tails_of(levels: Sequence[float]) -> Array:
    """Return the (2 levels, 1, 1) shares below the lower bounds at these levels, and then below the upper."""
    halves = np.array(levels) / 200
    return np.concatenate([0.5 - halves, 0.5 + halves])[:, None, None]


def is_whole(values: Array) -> bool:
    """Say whether all the values that are known are whole numbers."""
    return not (np.floor(values) < values).any()


def _students_shares() -> Array:
    """Return the shares of the sizes of Student's distribution between neighbouring MULTIPLES."""
    return 2 * np.diff(stdtr(DEGREES_OF_FREEDOM, MULTIPLES))


def _growth(forecast: Array) -> Array:
    """Return forecast^(1/4), relative to that of a small count. Two roots are faster than a power."""
    return np.sqrt(np.sqrt(np.maximum(forecast / SMALL, 1)))


def _root(x: Array) -> Array:
    root = np.abs(x)
    return np.copysign(np.sqrt(root, out=root), x, out=root)


def _square(root: Array) -> Array:
    return root * np.abs(root)

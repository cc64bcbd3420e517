"""Lagged second moments, which are all that the estimators need from the data.

A moment is a sum over t of Y_t outer Z_t, where Y and Z are lags of one series. Small series hold it as
an array, updated as the sample grows; large ones, whose d x d array would not fit, use the data itself.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import ceil, prod
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from dmfm.arrays import Array, flatten
from dmfm.estimation.checks import require_memory
from dmfm.estimation.linalg import Matrices, leading_eigenvectors, multiply_modes

MOST_DENSE_CELLS = 1024
CACHED_CELLS = 2**16  # that are worked on at once, few enough for the processor's cache

T = TypeVar("T")


class Moment(Protocol):
    """The sum over t of the outer products of Y_t and Z_t, which are two lags of one series."""

    def contract(self, mode: int, left: Matrices, right: Matrices) -> Array:
        """Return the (d_k, d_k) cross product of Y and Z along `mode`, summed over time and the other modes.

        Those are first multiplied by `left` in Y and `right` in Z: for mode 0, the sum of Y_t L2' (Z_t R2')'.
        """


class DenseMoment:
    """A `Moment` held as an array. Each mode's two indices are adjacent, which makes `contract` fast."""

    def __init__(self, outer: Array, shape: tuple[int, ...]) -> None:
        modes = len(shape)
        paired = [axis for mode in range(modes) for axis in (mode, mode + modes)]
        self.shape = shape
        self.pairs = outer.reshape(shape + shape).transpose(paired).reshape(shape[0] ** 2, -1)

    def contract(self, mode: int, left: Matrices, right: Matrices) -> Array:
        result = self.pairs
        for other in range(mode):
            weight = self._weight(other, left[other], right[other])
            result = weight.dot(result.reshape(weight.size, -1))
        for other in range(len(self.shape) - 1, mode, -1):
            weight = self._weight(other, left[other], right[other])
            result = result.reshape(-1, weight.size).dot(weight)
        return result.reshape(self.shape[mode], -1)

    def _weight(self, mode: int, left: Array | None, right: Array | None) -> Array:
        if left is None:
            return (np.eye(self.shape[mode]) if right is None else right).ravel()
        return (left.T if right is None else left.T.dot(right)).ravel()


class Projections:
    """A series with all its modes but one multiplied by matrices. The moments of one sample share these.

    The latest two for each mode are kept, since a sweep needs each twice. Their memory is reused, since
    getting a new array of this size costs more than the product does.
    """

    def __init__(self, values: Array) -> None:
        self.values = values
        self._kept: defaultdict[int, dict[Hashable, Array]] = defaultdict(dict)

    def of(self, mode: int, matrices: Matrices) -> Array:
        """Return the series with `mode` last and the others multiplied. Valid until the call after next."""
        others = [None if each is None else each.astype(self.values.dtype) for each in matrices]
        del others[mode]
        moved, kept = np.moveaxis(self.values, mode + 1, -1), self._kept[mode]
        if moved.flags.c_contiguous and all(each is None for each in others):
            return moved
        key = tuple(None if each is None else each.tobytes() for each in others)
        if (found := kept.pop(key, None)) is None:
            sizes = [size if each is None else len(each) for size, each in zip(moved.shape[1:], others)]
            shape = (len(moved), *sizes, moved.shape[-1])
            found = kept.pop(next(iter(kept))) if len(kept) > 1 else None
            found = found if found is not None and found.shape == shape else np.empty(shape, moved.dtype)
            for first in range(0, len(moved), periods := ceil(CACHED_CELLS / moved[0].size)):
                block = slice(first, first + periods)
                found[block] = multiply_modes(moved[block], [*others, None])
        kept[key] = found
        return found


@dataclass(frozen=True)
class DataMoment:
    """A `Moment` computed from the data on each call, for a series too large to hold one as an array."""

    projections: Projections
    y_periods: slice
    z_periods: slice

    def contract(self, mode: int, left: Matrices, right: Matrices) -> Array:
        left, right = zip(
            *((None, None) if k == mode else _thinned(*pair) for k, pair in enumerate(zip(left, right)))
        )
        y = self.projections.of(mode, left)[self.y_periods]
        z = self.projections.of(mode, right)[self.z_periods]
        size, periods = y.shape[-1], ceil(CACHED_CELLS / y[0].size)
        total = np.zeros((size, size))  # in double precision, whatever that of the data
        for first in range(0, len(y), periods):
            block = slice(first, first + periods)
            total += y[block].reshape(-1, size).T @ z[block].reshape(-1, size)
        return total


def _thinned(left: Array | None, right: Array | None) -> tuple[Array | None, Array | None]:
    """Return matrices with the same left' right and fewer rows, if `right` is square and of low rank."""
    if right is None or len(right) < right.shape[1]:
        return left, right
    rank = lapack.dpstrf(right @ right.T)[2]
    if not 0 < 2 * rank <= len(right):
        return left, right
    basis = leading_eigenvectors(right @ right.T, rank).T
    return basis if left is None else basis @ left, basis @ right


@dataclass
class _RunningSum:
    """The sum of rows[t - y_lag] outer rows[t - z_lag] over a range of t that moves forward."""

    rows: Array
    y_lag: int
    z_lag: int
    start: int = 0
    stop: int = 0
    total: Array = field(init=False)

    def over(self, start: int, stop: int) -> Array:
        if self.start <= start < self.stop <= stop:
            self._add(self.stop, stop, 1.0)
            self._add(self.start, start, -1.0)
        else:
            y, z = self._lagged(start, stop)
            self.total = y.T @ z
        self.start, self.stop = start, stop
        return self.total

    def _lagged(self, start: int, stop: int) -> list[Array]:
        return [self.rows[start - lag : stop - lag] for lag in (self.y_lag, self.z_lag)]

    def _add(self, start: int, stop: int, sign: float) -> None:
        if start < stop:
            y, z = self._lagged(start, stop)
            blas.dgemm(sign, z.T, y.T, beta=1.0, c=self.total.T, trans_b=True, overwrite_c=True)


class Sample:
    """A sliding window on a (T, d1, ..., dK) series, which caches the lagged moments that estimators need."""

    def __init__(self, series: Array) -> None:
        self.shape: tuple[int, ...] = series.shape[1:]
        self.cells = prod(self.shape)
        self.dense = self.cells <= MOST_DENSE_CELLS
        self.carried: dict[Hashable, Any] = {}  # what estimators keep from one move to the next
        self._series = series
        self._sums: dict[tuple[int, int, int], _RunningSum] = {}
        self._gram, self._gram_start = np.empty((0, 0)), 0
        self.start = self.stop = -1
        self.move(0, len(series))

    def move(self, start: int, stop: int) -> "Sample":
        """Set the window to series[start:stop] and return self. A change clears the `shared` cache."""
        if (start, stop) != (self.start, self.stop):
            self.start, self.stop = start, stop
            self.values = self._series[start:stop]
            self._shared: dict[Hashable, Any] = {}
        return self

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> Array:
        """The whole series, not only the window, as a (T, cells) matrix with a row for each period."""
        return flatten(self._series)

    @property
    def has_gaps(self) -> bool:
        return bool(self._is_gappy[self.start : self.stop].any())

    @cached_property
    def _is_gappy(self) -> np.ndarray:
        return np.isnan(self.rows.sum(axis=1))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Cache `compute()` until the next move, so that all models fitted to these periods share it."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def outer(self, y_lag: int, z_lag: int, skip: int) -> Array:
        """Return the (cells, cells) sum of x[t - y_lag] x[t - z_lag]' for t >= skip. Valid until a move."""
        key = (y_lag, z_lag, skip)
        if key not in self._sums:
            require_memory(4 * self.cells**2, f"a {self.cells:,} x {self.cells:,} moment")
            self._sums[key] = _RunningSum(self.rows, y_lag, z_lag)
        return self._sums[key].over(self.start + skip, self.stop)

    def moment(self, y_lag: int, z_lag: int, skip: int, precision: type = float) -> Moment:
        """Return the sum of `outer` as a `Moment`, which for a large series never forms the matrix."""
        key = (y_lag, z_lag, skip, precision)
        return self.shared(key, partial(self._moment, *key))

    def _moment(self, y_lag: int, z_lag: int, skip: int, precision: type) -> Moment:
        if self.dense:
            return DenseMoment(self.outer(y_lag, z_lag, skip), self.shape)
        projections = self.shared(precision, lambda: Projections(self.values.astype(precision, copy=False)))
        return DataMoment(projections, *(slice(skip - lag, len(self) - lag) for lag in (y_lag, z_lag)))

    def gram(self) -> Array:
        """Return the (T, T) inner products between the window's flattened periods."""
        rows, dropped = flatten(self.values), self.start - self._gram_start
        kept = self._gram[dropped:, dropped:][: len(rows), : len(rows)] if dropped >= 0 else np.empty((0, 0))
        known = len(kept)
        gram = np.empty((len(rows), len(rows)))
        gram[:known, :known] = kept
        gram[known:] = rows[known:] @ rows.T
        gram[:, known:] = gram[known:].T
        self._gram, self._gram_start = gram, self.start
        return gram

"""Lagged second moments, which are all that the estimators need from the data.

A moment is a sum over t of Y_t outer Z_t, where Y and Z are lags of one series. Small series hold it as
an array, updated as the sample grows; large ones, whose d x d array would not fit, use the data itself.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.linalg import blas

from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.estimation.linalg import Matrices, flatten, multiply_modes

MOST_DENSE_CELLS = 1024

T = TypeVar("T")


class Moment(Protocol):
    def contract(self, mode: int, left: Matrices, right: Matrices) -> Array:
        """Multiply the other modes of Y by `left` and of Z by `right`, and sum over them and over time.

        For matrices and mode 0 this is the sum of (Y_t L2') (Z_t R2')'.
        """


class DenseMoment:
    """A moment stored with each mode's two indices adjacent, so a contraction is a matrix-vector product."""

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


@dataclass(frozen=True)
class DataMoment:
    values: Array
    y_periods: slice
    z_periods: slice

    def contract(self, mode: int, left: Matrices, right: Matrices) -> Array:
        y = self._project(mode, left)
        z = y if right is left else self._project(mode, right)
        size = self.values.shape[mode + 1]
        return y[self.y_periods].reshape(-1, size).T @ z[self.z_periods].reshape(-1, size)

    def _project(self, mode: int, matrices: Matrices) -> Array:
        others = [*matrices[:mode], *matrices[mode + 1 :], None]
        return flatten(multiply_modes(np.moveaxis(self.values, mode + 1, -1), others))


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
    """The periods a model may see. `move` slides it along the series and updates its moments in place."""

    def __init__(self, series: Array) -> None:
        self.shape: tuple[int, ...] = series.shape[1:]
        self.cells = prod(self.shape)
        self.dense = self.cells <= MOST_DENSE_CELLS
        self.carried: dict[Hashable, Any] = {}  # what estimators keep from one move to the next
        self._series = series
        self._sums: dict[tuple[int, int, int], _RunningSum] = {}
        self._gram, self._gram_start = np.empty((0, 0)), 0
        self.move(0, len(series))

    def move(self, start: int, stop: int) -> "Sample":
        self.start, self.stop = start, stop
        self.values = self._series[start:stop]
        self._shared: dict[Hashable, Any] = {}
        return self

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> Array:
        """The whole series, flattened."""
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
        """The d x d sum of x[t - y_lag] outer x[t - z_lag] over t >= skip. Valid until the next move."""
        key = (y_lag, z_lag, skip)
        if key not in self._sums:
            require_memory(4 * self.cells**2, f"a {self.cells:,} x {self.cells:,} moment")
            self._sums[key] = _RunningSum(self.rows, y_lag, z_lag)
        return self._sums[key].over(self.start + skip, self.stop)

    def moment(self, y_lag: int, z_lag: int, skip: int) -> Moment:
        """Return the same sum as `outer`: as an array for a small series, else as a view of the data."""
        return self.shared((y_lag, z_lag, skip), partial(self._moment, y_lag, z_lag, skip))

    def _moment(self, y_lag: int, z_lag: int, skip: int) -> Moment:
        if self.dense:
            return DenseMoment(self.outer(y_lag, z_lag, skip), self.shape)
        return DataMoment(self.values, *(slice(skip - lag, len(self) - lag) for lag in (y_lag, z_lag)))

    def gram(self) -> Array:
        """The T x T inner products of the periods."""
        rows, dropped = flatten(self.values), self.start - self._gram_start
        kept = self._gram[dropped:, dropped:][: len(rows), : len(rows)] if dropped >= 0 else np.empty((0, 0))
        known = len(kept)
        gram = np.empty((len(rows), len(rows)))
        gram[:known, :known] = kept
        gram[known:] = rows[known:] @ rows.T
        gram[:, known:] = gram[known:].T
        self._gram, self._gram_start = gram, self.start
        return gram

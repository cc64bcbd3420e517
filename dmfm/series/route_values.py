"""Forecasts of every route, as `RouteValues`: in an array, or in a form whose size follows the trips."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dmfm.arrays import NEGLIGIBLE, Array, Integers
from dmfm.errors import dimensions
from dmfm.estimation.checks import require_memory
from dmfm.series.closures import OpenShares
from dmfm.series.groups import Groups

FEW_ARRIVALS = 0.05  # added to the wanted and the implied arrivals, before one is divided by the other
LOOKUPS = 2048  # routes whose low-rank part is looked up at a time


@dataclass(frozen=True, eq=False)
class RouteArray:
    """Forecasts in a (periods, *cells) array."""

    array: Array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, periods: slice) -> Self:
        return type(self)(self.array[periods])

    def floored(self) -> Self:
        """Raise any forecast below zero to zero."""
        return type(self)(np.maximum(self.array, 0))

    def within(self, shares: OpenShares) -> Self:
        """Scale each period to the time for which its places are open."""
        return type(self)(self.array * shares.of_routes())

    @cached_property
    def departures(self) -> Array:
        return self.array.sum(axis=2)

    @cached_property
    def arrivals(self) -> Array:
        return self.array.sum(axis=1)

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        return self.array[:, origin, destination]

    def grouped(self, origins: Groups, destinations: Groups) -> Array:
        """Return the (periods, groups of origins, groups of destinations) sums."""
        return destinations.sums(origins.sums(self.array, 1), 2)

    def dense(self) -> Array:
        return self.array


@dataclass(frozen=True, eq=False)
class RouteMatrix:
    """The matrix diag(row_scales) (sum of parts + left right') diag(column_scales), by origin."""

    parts: Sequence[csr_array]
    left: Array  # (origins, rank)
    right: Array  # (destinations, rank)
    row_scales: Array
    column_scales: Array

    @classmethod
    def of(cls, parts: Sequence[csr_array], left: Array, right: Array) -> Self:
        return cls(parts, left, right, np.ones(len(left)), np.ones(len(right)))

    @classmethod
    def of_array(cls, matrix: Array | csr_array) -> Self:
        return cls.of([csr_array(matrix)], *(np.zeros((side, 0)) for side in matrix.shape))

    @property
    def departures(self) -> Array:
        scales = self.column_scales
        return self.row_scales * sum(
            (part @ scales for part in self.parts), self.left @ (scales @ self.right)
        )

    @property
    def arrivals(self) -> Array:
        scales = self.row_scales
        return self.column_scales * sum(
            (scales @ part for part in self.parts), self.right @ (scales @ self.left)
        )

    def at(self, origin: Integers, destination: Integers) -> Array:
        """Return the values of the routes between these positions."""
        values = np.zeros(len(origin))
        for first in range(0, len(origin), LOOKUPS):
            rows, columns = origin[first : first + LOOKUPS], destination[first : first + LOOKUPS]
            values[first : first + LOOKUPS] = np.einsum("nk,nk->n", self.left[rows], self.right[columns])
        for part in self.parts if len(origin) else ():
            values += part[origin, destination]
        return values * self.row_scales[origin] * self.column_scales[destination]

    def grouped(self, origins: Groups, destinations: Groups) -> Array:
        """Return the sums of the routes between these groups."""
        rows, columns = origins.summing * self.row_scales, destinations.summing * self.column_scales
        low_rank = (rows @ self.left) @ (columns @ self.right).T
        return sum(((rows.tocsr() @ part @ columns.T).toarray() for part in self.parts), low_rank)

    def dense(self) -> Array:
        matrix = sum((part.toarray() for part in self.parts), self.left @ self.right.T)
        return matrix * self.row_scales[:, None] * self.column_scales

    def with_departures(self, departures: Array) -> Self:
        """Scale each row to add up to its origin's departures."""
        return replace(self, row_scales=self.row_scales * departures / (self.departures + NEGLIGIBLE))

    def toward_arrivals(self, arrivals: Array) -> Self:
        """Scale each column toward its destination's arrivals."""
        scales = (arrivals + FEW_ARRIVALS) / (self.arrivals + FEW_ARRIVALS)
        return replace(self, column_scales=self.column_scales * scales)


@dataclass(frozen=True, eq=False)
class RouteMatrices:
    """A sparse network's forecasts of several periods. It has what `RouteArray` has."""

    matrices: Sequence[RouteMatrix]

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, periods: slice) -> Self:
        return type(self)(self.matrices[periods])

    def floored(self) -> Self:
        return self  # no route is below zero

    def within(self, shares: OpenShares) -> Self:
        """Scale each period to the time for which its places are open."""
        rows, columns = shares.of_ends()
        scaled = (
            replace(matrix, row_scales=matrix.row_scales * row, column_scales=matrix.column_scales * column)
            for matrix, row, column in zip(self.matrices, rows, columns)
        )
        return type(self)(list(scaled))

    @cached_property
    def departures(self) -> Array:
        return np.array([matrix.departures for matrix in self.matrices])

    @cached_property
    def arrivals(self) -> Array:
        return np.array([matrix.arrivals for matrix in self.matrices])

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        return np.array([matrix.at(origin, destination) for matrix in self.matrices])

    def grouped(self, origins: Groups, destinations: Groups) -> Array:
        return np.array([matrix.grouped(origins, destinations) for matrix in self.matrices])

    def dense(self) -> Array:
        shape = (len(self), len(self.matrices[0].left), len(self.matrices[0].right))
        require_memory(prod(shape), f"{dimensions(shape)} forecasts")
        forecasts = np.empty(shape)
        for period, matrix in zip(forecasts, self.matrices):
            period[:] = matrix.dense()
        return forecasts


RouteForecast = RouteArray | RouteMatrices

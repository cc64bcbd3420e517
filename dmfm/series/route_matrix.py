"""One period's forecast of every route of a sparse network, in a form whose size follows the trips."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE
from dmfm.series.sparse import Indices

FEW_ARRIVALS = 0.05  # added to the wanted and the implied arrivals, before one is divided by the other
LOOKUPS = 2048  # routes whose low-rank part is looked up at a time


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

    @property
    def totals(self) -> Array:
        """The network's total, then each origin's, then each destination's."""
        departures = self.departures
        return np.concatenate([[departures.sum()], departures, self.arrivals])

    def at(self, origin: Indices, destination: Indices) -> Array:
        values = np.zeros(len(origin))
        for first in range(0, len(origin), LOOKUPS):
            rows, columns = origin[first : first + LOOKUPS], destination[first : first + LOOKUPS]
            values[first : first + LOOKUPS] = np.einsum("nk,nk->n", self.left[rows], self.right[columns])
        for part in self.parts if len(origin) else ():
            values += part[origin, destination]
        return values * self.row_scales[origin] * self.column_scales[destination]

    def dense(self) -> Array:
        matrix = sum((part.toarray() for part in self.parts), self.left @ self.right.T)
        return matrix * self.row_scales[:, None] * self.column_scales

    def with_departures(self, departures: Array) -> Self:
        return replace(self, row_scales=self.row_scales * departures / (self.departures + NEGLIGIBLE))

    def toward_arrivals(self, arrivals: Array) -> Self:
        scales = (arrivals + FEW_ARRIVALS) / (self.arrivals + FEW_ARRIVALS)
        return replace(self, column_scales=self.column_scales * scales)

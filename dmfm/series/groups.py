"""Groups of the places, or of the periods, along one axis of a series."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from dmfm.arrays import Array, Integers, flatten
from dmfm.series.building import MOST_CELLS, held, new_sum
from dmfm.series.counts import Counts
from dmfm.series.sparse import SparseCounts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEFT_OUT = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each position along an axis: a number below `count`, or LEFT_OUT."""

    of: Integers
    count: int

    @classmethod
    def each(cls, size: int) -> Self:
        return cls(np.arange(size), size)

    @classmethod
    def all(cls, size: int) -> Self:
        return cls(np.zeros(size, int), 1)

    @cached_property
    def summing(self) -> "csr_array":
        """The (groups, positions) matrix that has a one where a position is part of a group."""
        from scipy.sparse import csr_array  # slow to load

        kept = np.flatnonzero(self.of != LEFT_OUT)
        return csr_array((np.ones(len(kept)), (self.of[kept], kept)), (self.count, len(self.of)))

    @cached_property
    def members(self) -> list[Integers]:
        """The positions in each group, in order."""
        return np.split(self.summing.indices, self.summing.indptr[1:-1])

    def sums(self, values: np.ndarray, axis: int = 0) -> Array:
        """Sum the values of each group along this axis. A sum is NaN if any of its parts is."""
        first = np.moveaxis(values, axis, 0)
        return np.moveaxis((self.summing @ flatten(first)).reshape(self.count, *first.shape[1:]), 0, axis)


def grouped_counts(counts: Counts, periods: Groups, origins: Groups, destinations: Groups) -> Counts:
    """Sum counts by group along all three axes. A sum is missing if any of its parts is."""
    entries, axes = SparseCounts.of(counts), (periods, origins, destinations)
    total = new_sum(shape := [axis.count for axis in axes], len(entries.routes), MOST_CELLS)
    for span, block in entries.blocks():
        period, origin, destination = block.coordinates
        groups = np.array([periods.of[span][period], origins.of[origin], destinations.of[destination]])
        is_kept = (groups != LEFT_OUT).all(axis=0)
        total.add(np.ravel_multi_index(tuple(groups[:, is_kept]), shape), block.counts[is_kept])
    gaps = (side.sums(periods.sums(gaps), 1) > 0 for side, gaps in zip(axes[1:], entries.gaps()))
    return held(total.result().with_gaps(*gaps), False, MOST_CELLS)

"""Building a series' counts, and choosing how to hold them: by how full they are."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.estimation.checks import require_memory
from dmfm.series.counts import MOST_FILLED, Counts, DenseCounts
from dmfm.series.sparse import BLOCK, PackedCounts, SparseCounts, sorting_order

MOST_CELLS = 100_000_000  # a larger series is stored without its zeros


class DenseSum:
    """Adds counts to the cells of an array."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._values = np.zeros(shape)

    def add(self, cells: Integers, counts: Array) -> None:
        np.add.at(self._values.reshape(-1), cells, counts)

    def result(self) -> DenseCounts:
        return DenseCounts(self._values)


class SparseSum:
    """Does the same for an array that is mostly zeros."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape, self._waiting, self._last = shape, 0, -1
        self._added: list[tuple[Integers, Array]] = []
        self._summed: list[tuple[Integers, Array]] = [(np.zeros(0, int), np.zeros(0))]

    def add(self, cells: Integers, counts: Array) -> None:
        """Add to these positions in the flattened array. They may repeat, and come in any order."""
        is_next_file = cells.min(initial=self._last + 1) > self._last  # blocks that end there need no merging
        if self._waiting >= (BLOCK // 2 if is_next_file else 4 * BLOCK):
            self._sum_added()
        self._added.append((cells, counts))
        self._waiting, self._last = self._waiting + len(cells), cells.max(initial=self._last)

    def result(self) -> SparseCounts:
        self._sum_added()
        summed = SparseCounts.of_cells(self._shape, *_summed_by_cell(self._summed))
        if not (is_missing := np.isnan(summed.counts)).any():
            return summed
        missing, (_, origins, destinations) = replace(summed, counts=is_missing * 1.0), self._shape
        return summed.with_gaps(missing.sum(2) == destinations, missing.sum(1) == origins)

    def _sum_added(self) -> None:
        if self._added:
            self._summed.append(_summed_by_cell(self._added))
        self._waiting = 0


def _summed_by_cell(parts: list[tuple[Integers, Array]]) -> tuple[Integers, Array]:
    """Return the distinct cells in order, and their non-zero sums. This empties `parts` to free memory."""
    cells, counts = map(np.concatenate, zip(*parts))
    parts.clear()
    if not (cells[1:] > cells[:-1]).all():
        order = sorting_order(cells)
        cells, counts = cells[order], counts[order]
        del order
        if (is_repeat := cells[1:] == cells[:-1]).any():
            firsts = np.flatnonzero(np.append(True, ~is_repeat))
            cells, counts = cells[firsts], np.add.reduceat(counts, firsts)
    return (cells, counts) if counts.all() else (cells[counts != 0], counts[counts != 0])


def new_sum(shape: Sequence[int], entries: int, most_cells: int) -> DenseSum | SparseSum:
    """Return an empty sum of this shape, to which at most so many `entries` will be added."""
    is_filled = entries > MOST_FILLED * prod(shape)
    return DenseSum(shape) if is_filled and prod(shape) <= most_cells else SparseSum(shape)


def held(counts: Counts, asks_sparse: bool, most_cells: int) -> Counts:
    """Return the counts in the form in which a series holds them.

    Parameters
    ----------
    asks_sparse : whether the study asks for a sparse series
    most_cells : above this size a series is sparse unasked, unless many of its cells have trips
    """
    is_filled = np.count_nonzero(counts.stored) > MOST_FILLED * counts.size
    if asks_sparse or (counts.size > most_cells and not is_filled):
        return SparseCounts.of(counts)
    if not is_filled:
        return PackedCounts.of(counts)
    require_memory(counts.size, f"a series of {counts.size:,} cells")
    return DenseCounts(counts.dense())


def from_arrays(arrays: Sequence[Any], is_sparse: bool) -> Counts:
    """Rebuild counts from their `arrays` and their `is_sparse`."""
    return (
        DenseCounts(*arrays) if len(arrays) == 1 else (SparseCounts if is_sparse else PackedCounts)(*arrays)
    )

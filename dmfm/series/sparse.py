"""Counts by period, origin and destination that are stored without their zeros."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array, known_means
from dmfm.runtime import machine

BLOCK = 2**21  # entries that are worked on at a time, to bound memory
DENSE_BLOCK = 2**18  # cells that are listed at a time, few enough for their memory to be reused
EVERY = -1  # in place of a place's index
JUDGED_PERIODS = 336
MOST_FILLED, MOST_TRIPS = 0.15, 3  # a sparse network has trips in fewer of its cells, and fewer in each
LEAST_ROUTES = 50  # with fewer, there is little to share between them

Axes = int | tuple[int, ...] | None
Indices = NDArray[np.integer]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False, repr=False)
class SparseCounts(np.lib.mixins.NDArrayOperatorsMixin):
    """A (periods, origins, destinations) array that keeps an entry only for each cell that is not zero.

    Choosing periods gives another `SparseCounts`, and `sum` works on the entries. Any other use as an array
    makes the dense one, and is refused if that would not fit in memory.
    """

    offsets: Indices  # (periods + 1,): where each period's entries start
    routes: Indices  # origin * destinations + destination, in order within each period
    counts: Array  # NaN where a single cell is missing
    origin_gaps: Flags  # (periods, origins): whether all the routes from a place are missing
    destination_gaps: Flags

    ndim: ClassVar[int] = 3
    dtype: ClassVar[np.dtype] = np.dtype(float)

    @classmethod
    def of(cls, values: "Counts") -> "SparseCounts":
        if isinstance(values, SparseCounts):
            return values
        origins, destinations = place_gaps(values)
        cells = np.flatnonzero((values != 0) & ~origins[:, :, None] & ~destinations[:, None])
        entries = cls.of_cells(values.shape, cells, values.ravel()[cells])
        return replace(entries, origin_gaps=origins, destination_gaps=destinations)

    @classmethod
    def of_cells(cls, shape: Sequence[int], cells: Indices, counts: Array) -> Self:
        """Build it from distinct, increasing positions in the flattened array."""
        periods, origins, destinations = shape
        offsets = np.searchsorted(cells, np.arange(periods + 1) * origins * destinations)
        routes = np.remainder(cells, origins * destinations, out=np.empty(len(cells), np.int32))
        return cls(offsets, routes, counts, *(np.zeros((periods, side), bool) for side in shape[1:]))

    @classmethod
    def joined(cls, parts: Sequence["SparseCounts"]) -> Self:
        """Return the parts' periods, one after another."""
        lengths, *columns = zip(*((np.diff(part.offsets), *part.arrays[1:]) for part in parts))
        offsets = np.cumulative_sum(np.concatenate(lengths), include_initial=True)
        return cls(offsets, *map(np.concatenate, columns))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """The arguments that make it again."""
        return self.offsets, self.routes, self.counts, self.origin_gaps, self.destination_gaps

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.origin_gaps.shape[1], self.destination_gaps.shape[1]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def coordinate(self, axis: int) -> Indices:
        """Return the period, the origin or the destination of each entry."""
        if axis == 0:
            return np.repeat(np.arange(len(self)), np.diff(self.offsets))
        return self.routes // self.shape[2] if axis == 1 else self.routes % self.shape[2]

    @property
    def coordinates(self) -> tuple[Indices, ...]:
        return tuple(map(self.coordinate, range(self.ndim)))

    def blocks(self) -> Iterator[tuple[slice, "SparseCounts"]]:
        """Yield runs of periods that have about BLOCK entries each."""
        starts = sorted({0, *np.searchsorted(self.offsets, range(BLOCK, len(self.routes), BLOCK)).tolist()})
        for periods in map(slice, starts, [*starts[1:], len(self)]):
            yield periods, self[periods]

    def with_gaps(self, origins: Flags, destinations: Flags) -> "SparseCounts":
        """Mark these places as missing in these periods too, and drop their entries."""
        gaps = self.origin_gaps | origins, self.destination_gaps | destinations
        marked = SparseCounts(self.offsets, self.routes, self.counts, *gaps)
        has_new_gap = np.broadcast_to(origins.any(axis=-1) | destinations.any(axis=-1), len(self))
        if not np.diff(self.offsets)[has_new_gap].any():
            return marked
        return self.joined(
            [_outside_gaps(block) if has_new_gap[at].any() else block for at, block in marked.blocks()]
        )

    def placed(self, rows: Indices, columns: Indices, shape: tuple[int, ...]) -> "SparseCounts":
        """Move the origins and destinations to these positions in a larger array."""
        (period, origin, destination), moved = self.coordinates, SparseSum(shape)
        moved.add(np.ravel_multi_index((period, rows[origin], columns[destination]), shape), self.counts)
        is_gap = self.origin_gaps.all(axis=1, keepdims=True)
        origins, destinations = (is_gap.repeat(side, axis=1) for side in shape[1:])
        origins[:, rows], destinations[:, columns] = self.origin_gaps, self.destination_gaps
        return moved.result().with_gaps(origins, destinations)

    def on_routes(self, origin: Indices, destination: Indices) -> Array:
        """Return the (periods, routes) counts of these distinct routes."""
        counts, wanted = np.zeros((len(self), len(origin))), origin * self.shape[2] + destination
        if len(wanted):
            order = np.argsort(wanted)
            column = order[np.minimum(np.searchsorted(wanted[order], self.routes), len(order) - 1)]
            is_wanted = wanted[column] == self.routes
            counts[self.coordinate(0)[is_wanted], column[is_wanted]] = self.counts[is_wanted]
        counts[self.origin_gaps[:, origin] | self.destination_gaps[:, destination]] = np.nan
        return counts

    def sum(self, axis: Axes = None) -> Array:
        has_gap = self.origin_gaps[:, :, None].any(axis) | self.destination_gaps[:, None].any(axis)
        return np.where(has_gap, np.nan, _sum_of_entries(self, axis))[()]

    def __len__(self) -> int:
        return len(self.origin_gaps)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and key.step in (None, 1):
            start, stop, _ = key.indices(len(self))
            offsets = self.offsets[start : max(start, stop) + 1]
            entries = slice(offsets[0], offsets[-1])
            gaps = self.origin_gaps[key], self.destination_gaps[key]
            return SparseCounts(offsets - offsets[0], self.routes[entries], self.counts[entries], *gaps)
        first, *rest = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis or first is None or np.ndim(first) > 1:
            return np.asarray(self)[key]
        periods = np.arange(len(self))[first]
        chosen = self.joined([self[:0], *(self[period : period + 1] for period in np.ravel(periods))])
        if periods.ndim == 1 and not rest:
            return chosen
        within = slice(None) if isinstance(first, slice) else np.arange(periods.size).reshape(periods.shape)
        return np.asarray(chosen)[within, *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.dtype.itemsize * self.size > machine.memory() // 2:
            raise InputError(
                f"the series has {self.size:,} cells, nearly all zero, and would not fit in memory as an "
                "array; choose some periods, as in values[-24:], or use DMFMX, which needs no array"
            )
        dense = np.zeros(self.shape)
        dense[self.coordinates] = self.counts
        dense[self.origin_gaps] = dense.swapaxes(1, 2)[self.destination_gaps] = np.nan
        return np.asarray(dense, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, SparseCounts) for each in options.get("out", ())):
            raise TypeError("sparse counts cannot be changed in place")
        dense = (np.asarray(each) if isinstance(each, SparseCounts) else each for each in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"<SparseCounts of shape {self.shape}, with {len(self.routes):,} cells that are not zero>"


Counts = Array | SparseCounts


class DenseSum:
    """Adds counts to the cells of an array."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._values = np.zeros(shape)

    def add(self, cells: Indices, counts: Array) -> None:
        np.add.at(self._values.reshape(-1), cells, counts)

    def result(self) -> Array:
        return self._values


class SparseSum:
    """Does the same for an array that is too large to hold."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape, self._waiting, self._last = shape, 0, -1
        self._added: list[tuple[Indices, Array]] = []
        self._summed: list[tuple[Indices, Array]] = [(np.zeros(0, int), np.zeros(0))]

    def add(self, cells: Indices, counts: Array) -> None:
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


def _summed_by_cell(parts: list[tuple[Indices, Array]]) -> tuple[Indices, Array]:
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


def sorting_order(keys: Indices) -> Indices:
    """Return the stable `argsort` of non-negative keys. Sorting each key with its position is much faster."""
    position_bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + position_bits >= np.iinfo(np.int64).bits:
        return np.argsort(keys, kind="stable")
    packed = np.left_shift(keys, position_bits, dtype=np.int64)
    packed |= np.arange(len(keys))
    packed.sort()
    return np.bitwise_and(packed, 2**position_bits - 1, out=packed)


def _outside_gaps(block: SparseCounts) -> SparseCounts:
    period, origin, destination = block.coordinates
    is_kept = ~(block.origin_gaps[period, origin] | block.destination_gaps[period, destination])
    offsets = np.searchsorted(np.flatnonzero(is_kept), block.offsets)
    return replace(block, offsets=offsets, routes=block.routes[is_kept], counts=block.counts[is_kept])


def _sum_of_entries(values: SparseCounts, axis: Axes) -> Array:
    kept = [] if axis is None else np.delete(np.arange(values.ndim), axis).tolist()
    sums = np.zeros([values.shape[index] for index in kept])
    for periods, block in values.blocks():
        target, cells = sums[periods] if 0 in kept else sums, np.zeros(len(block.routes), int)
        for index in kept:
            cells = cells * block.shape[index] + block.coordinate(index)
        target += np.bincount(cells, block.counts, target.size).reshape(target.shape)
    return sums


def has_sparse_counts(values: Counts) -> bool:
    """Say whether most routes are empty in the latest periods, among the places and periods with trips."""
    recent = values[-JUDGED_PERIODS:]
    trips = stored_values(recent)[stored_values(recent) > 0]
    if values.ndim != SparseCounts.ndim or not 0 < trips.sum() < MOST_TRIPS * len(trips):
        return False
    periods, origins, destinations = (
        np.count_nonzero(nansum(recent, axes)) for axes in ((1, 2), (0, 2), (0, 1))
    )
    is_counts, routes = not (stored_values(recent) < 0).any(), origins * destinations
    return bool(is_counts and routes >= LEAST_ROUTES and len(trips) < MOST_FILLED * periods * routes)


def nansum(values: Counts, axis: Axes = None) -> Array:
    """Sum dense or sparse counts, with zeros in the gaps."""
    if not isinstance(values, SparseCounts):
        return np.asarray(values.sum(axis, where=~np.isnan(values)))
    has_nan = np.isnan(values.counts).any()
    return _sum_of_entries(replace(values, counts=np.nan_to_num(values.counts)) if has_nan else values, axis)


def route_means(values: Counts) -> Array:
    """Return each route's mean over the periods in which it is known."""
    if not isinstance(values, SparseCounts):
        return known_means(values)
    origins, destinations = (~gaps * 1.0 for gaps in place_gaps(values))
    return nansum(values, 0) / np.maximum(origins.T @ destinations, 1)


def place_gaps(values: Counts) -> tuple[Flags, Flags]:
    """Return whether all of a place's routes are missing in each period: for origins, and destinations."""
    if isinstance(values, SparseCounts):
        return values.origin_gaps, values.destination_gaps
    is_missing = np.isnan(values)
    if not is_missing.any():
        return is_missing[:, :, 0].copy(), is_missing[:, 0].copy()
    return np.asarray(is_missing.all(axis=2)), np.asarray(is_missing.all(axis=1))


def stored_values(values: Counts) -> Array:
    """Return the numbers that are stored: every cell, or all but the zeros."""
    return values.counts if isinstance(values, SparseCounts) else values


def as_arrays(values: np.ndarray | SparseCounts) -> tuple[np.ndarray, ...]:
    return values.arrays if isinstance(values, SparseCounts) else (values,)


def as_part(values: Counts | None) -> Any:
    """Return counts as a saved fit holds them: an array, or a tuple of arrays if they are sparse."""
    return values.arrays if isinstance(values, SparseCounts) else values


def from_part(part: Any) -> Any:
    return SparseCounts(*part) if isinstance(part, tuple) else part


def cells_with_trips(values: Counts) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Yield the period, origin, destination and count of the cells that are not zero, a block at a time.

    A gap has a NaN count. Sparse counts list a gap once, with EVERY for each end at which all are missing.
    """
    if isinstance(values, SparseCounts):
        for periods, block in values.blocks():
            period, origin, destination, counts = _with_gap_entries(block)
            yield period + periods.start, origin, destination, counts
        return
    for first in range(0, len(values), length := ceil(DENSE_BLOCK / values[0].size)):
        part = values[first : first + length]
        period, origin, destination = np.nonzero(is_listed := part != 0)
        yield period + first, origin, destination, part[is_listed]


def _with_gap_entries(block: SparseCounts) -> list[np.ndarray]:
    is_whole = block.origin_gaps.all(axis=1, keepdims=True)
    whole, _ = np.nonzero(is_whole)
    (leaving, origin), (arriving, destination) = (np.nonzero(gaps & ~is_whole) for gaps in place_gaps(block))
    gaps: list[tuple[Any, ...]] = [
        (whole, EVERY, EVERY),
        (leaving, origin, EVERY),
        (arriving, EVERY, destination),
    ]
    parts = [np.broadcast_arrays(*gap, np.nan) for gap in gaps if len(gap[0])]
    if not parts:
        return [*block.coordinates, block.counts]
    columns = list(map(np.concatenate, zip((*block.coordinates, block.counts), *parts)))
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]

"""Counts by period, origin and destination that are stored without their zeros."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from dmfm.arrays import Array, Integers, Mask
from dmfm.errors import InputError
from dmfm.runtime import machine
from dmfm.series.counts import Axes, Cells, Counts, as_counts, cells_of_arrays

BLOCK = 2**21  # entries that are worked on at a time, to bound memory
EVERY = -1  # in place of a place's index


@dataclass(frozen=True, eq=False, repr=False)
class SparseCounts(Counts, np.lib.mixins.NDArrayOperatorsMixin):
    """A (periods, origins, destinations) array that keeps an entry only for each cell that is not zero.

    It is also a sparse panel's `values`. For users, choosing periods gives another `SparseCounts`, and `sum`
    works on the entries. Any other use as an array makes the dense one, if that fits in memory.
    """

    offsets: Integers  # (periods + 1,): where each period's entries start
    routes: Integers  # origin * destinations + destination, in order within each period
    counts: Array  # NaN where a single cell is missing
    origin_gaps: Mask  # (periods, origins): whether all the routes from a place are missing
    destination_gaps: Mask

    is_sparse: ClassVar[bool] = True
    ndim: ClassVar[int] = 3
    dtype: ClassVar[np.dtype] = np.dtype(float)

    @classmethod
    def of(cls, values: Array | Counts) -> Self:
        """Return a (periods, origins, destinations) array, or counts of any kind, without their zeros."""
        if isinstance(counts := as_counts(values), SparseCounts):
            return cls(*counts.arrays)
        array, (origins, destinations) = counts.dense(), counts.gaps()
        cells = np.flatnonzero((array != 0) & ~origins[:, :, None] & ~destinations[:, None])
        entries = cls.of_cells(array.shape, cells, array.ravel()[cells])
        return replace(entries, origin_gaps=origins, destination_gaps=destinations)

    @classmethod
    def of_cells(cls, shape: Sequence[int], cells: Integers, counts: Array) -> Self:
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
        return self.offsets, self.routes, self.counts, self.origin_gaps, self.destination_gaps

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), self.origin_gaps.shape[1], self.destination_gaps.shape[1]

    def coordinate(self, axis: int) -> Integers:
        """Return the period, the origin or the destination of each entry."""
        if axis == 0:
            return np.repeat(np.arange(len(self)), np.diff(self.offsets))
        return self.routes // self.shape[2] if axis == 1 else self.routes % self.shape[2]

    @property
    def coordinates(self) -> tuple[Integers, ...]:
        return tuple(map(self.coordinate, range(self.ndim)))

    def blocks(self) -> Iterator[tuple[slice, "SparseCounts"]]:
        """Yield runs of periods that have about BLOCK entries each."""
        starts = sorted({0, *np.searchsorted(self.offsets, range(BLOCK, len(self.routes), BLOCK)).tolist()})
        for periods in map(slice, starts, [*starts[1:], len(self)]):
            yield periods, self[periods]

    def dense(self) -> Array:
        if self.dtype.itemsize * self.size > machine.memory() // 2:
            raise InputError(
                f"the series has {self.size:,} cells, nearly all zero, and would not fit in memory as an "
                "array; choose some periods, as in values[-24:], or use DMFMX, which needs no array"
            )
        dense = np.zeros(self.shape)
        dense[self.coordinates] = self.counts
        dense[self.origin_gaps] = dense.swapaxes(1, 2)[self.destination_gaps] = np.nan
        return dense

    def public(self) -> Any:
        return self

    @property
    def stored(self) -> Array:
        return self.counts

    def copied(self) -> Self:
        return self  # it cannot be changed

    def total(self, axis: Axes = None) -> Array:
        has_nan = np.isnan(self.counts).any()
        return _sum_of_entries(replace(self, counts=np.nan_to_num(self.counts)) if has_nan else self, axis)

    def gaps(self) -> tuple[Mask, Mask]:
        return self.origin_gaps, self.destination_gaps

    def followed_by(self, newer: Counts) -> Self:
        return self.joined([self, SparseCounts.of(newer)])

    def route_means(self) -> Array:
        origins, destinations = (~gaps * 1.0 for gaps in self.gaps())
        missing = replace(self, counts=np.isnan(self.counts) * 1.0).total(0)
        return self.total(0) / np.maximum(origins.T @ destinations - missing, 1)

    def routes_in_use(self) -> Integers:
        is_used = np.zeros(prod(self.shape[1:]), bool)
        is_used[self.routes[~np.isnan(self.counts)]] = True
        return np.flatnonzero(is_used)

    def cells(self) -> Iterator[Cells]:
        """List a gap once, with EVERY for each end at which all the places are missing."""
        for periods, block in self.blocks():
            period, *others = _with_gap_entries(block)
            yield Cells(period + periods.start, *others)

    def with_gaps(self, origins: Mask, destinations: Mask) -> Self:
        gaps = self.origin_gaps | origins, self.destination_gaps | destinations
        marked = type(self)(self.offsets, self.routes, self.counts, *gaps)
        has_new_gap = np.broadcast_to(origins.any(axis=-1) | destinations.any(axis=-1), len(self))
        if not np.diff(self.offsets)[has_new_gap].any():
            return marked
        return self.joined(
            [_outside_gaps(block) if has_new_gap[at].any() else block for at, block in marked.blocks()]
        )

    def without_gaps(self) -> Self:
        """Return the counts with zeros wherever they are missing."""
        return type(self)(
            self.offsets, self.routes, np.nan_to_num(self.counts), *map(np.zeros_like, self.gaps())
        )

    def scaled(self, periods: Integers, origins: Array, destinations: Array) -> Self:
        counts = self.counts.copy()
        for period, rows, columns in zip(periods, origins, destinations):
            entries = slice(*self.offsets[period : period + 2])
            origin, destination = np.divmod(self.routes[entries], len(columns))
            counts[entries] *= rows[origin] * columns[destination]
        return replace(self, counts=counts)

    def placed(self, rows: Integers, columns: Integers, shape: tuple[int, ...]) -> "SparseCounts":
        """Move the origins and destinations to these positions in a larger array."""
        (period, origin, destination), is_gap = self.coordinates, self.origin_gaps.all(axis=1, keepdims=True)
        cells = np.ravel_multi_index((period, rows[origin], columns[destination]), shape)
        order = sorting_order(cells)
        origins, destinations = (is_gap.repeat(side, axis=1) for side in shape[1:])
        origins[:, rows], destinations[:, columns] = self.origin_gaps, self.destination_gaps
        return SparseCounts.of_cells(shape, cells[order], self.counts[order]).with_gaps(origins, destinations)

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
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
            return type(self)(offsets - offsets[0], self.routes[entries], self.counts[entries], *gaps)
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
        return np.asarray(self.dense(), dtype)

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


class PackedCounts(SparseCounts):
    """An ordinary series that is held without its zeros, to save memory. Its users get an array."""

    is_sparse: ClassVar[bool] = False

    def public(self) -> Array:
        return self.dense()

    def cells(self) -> Iterator[Cells]:
        return cells_of_arrays(self)


def sorting_order(keys: Integers) -> Integers:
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


def _with_gap_entries(block: SparseCounts) -> list[np.ndarray]:
    is_whole = block.origin_gaps.all(axis=1, keepdims=True)
    whole, _ = np.nonzero(is_whole)
    (leaving, origin), (arriving, destination) = (np.nonzero(gaps & ~is_whole) for gaps in block.gaps())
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

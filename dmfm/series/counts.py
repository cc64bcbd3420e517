"""Counts by period, origin and destination. Only this package knows how they are held in memory.

Other packages take a `Counts` from a panel's or a history's `counts`, and use the methods below. The public
`values` of those may build a large array, so only code that needs an array asks for it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import xxhash
from numpy.typing import NDArray

from dmfm.arrays import Array, Integers, Mask, cells_in_use, known_means

DENSE_BLOCK = 2**18  # cells that are listed at a time, few enough for their memory to be reused
JUDGED_PERIODS = 336  # the latest, which say whether a series is mostly empty
MOST_FILLED, MOST_TRIPS = 0.15, 3  # a mostly empty series has trips in fewer of its cells, and fewer in each
LEAST_ROUTES = 50  # with fewer, there is little to share between them
Axes = int | tuple[int, ...] | None
Holder = TypeVar("Holder", bound="HasCounts")


class Cells(NamedTuple):
    """Some cells of a series, as columns."""

    period: Integers
    origin: Integers
    destination: Integers
    counts: Array


class Counts(ABC):
    """(periods, origins, destinations) counts, with NaN where they are missing.

    Attributes
    ----------
    is_sparse : whether this is a sparse series, which is too large for an array or was asked to have none
    """

    is_sparse: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int:
        return prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, periods: slice | np.ndarray) -> Self:
        """Return the periods that a slice, or an array of positions, chooses."""

    @abstractmethod
    def dense(self) -> Array:
        """Return the counts as an array, or raise an `InputError` if it would not fit in memory."""

    @abstractmethod
    def public(self) -> Any:
        """Return what a user gets as `values`: an array, unless the series is sparse."""

    @property
    @abstractmethod
    def stored(self) -> Array:
        """The numbers that are held, which include all that are not zero."""

    @property
    @abstractmethod
    def arrays(self) -> tuple[Any, ...]:
        """The arrays that make these counts again."""

    @abstractmethod
    def copied(self) -> Self:
        """Return counts that a later change to the user's array does not reach."""

    @abstractmethod
    def total(self, axis: Axes = None) -> Array:
        """Sum along these axes, with zeros in the gaps."""

    @abstractmethod
    def gaps(self) -> tuple[Mask, Mask]:
        """Flag the (periods, origins) and the (periods, destinations) whose routes are all missing."""

    @abstractmethod
    def with_gaps(self, origins: Mask, destinations: Mask) -> Self:
        """Mark as missing the routes of the places that these (periods, places) masks flag."""

    @abstractmethod
    def scaled(self, periods: Integers, origins: Array, destinations: Array) -> Self:
        """Multiply each route in these periods by the (periods, places) factors of its two ends."""

    @abstractmethod
    def followed_by(self, newer: "Counts") -> Self:
        """Append the periods of `newer`, which has the same places."""

    @abstractmethod
    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        """Return the (periods, routes) counts of the distinct routes between these positions."""

    @abstractmethod
    def route_means(self) -> Array:
        """Return the (origins, destinations) means over the periods in which each route is known."""

    @abstractmethod
    def routes_in_use(self) -> Integers:
        """Return origin * destinations + destination for each route that is ever known and not zero."""

    @abstractmethod
    def cells(self) -> Iterator[Cells]:
        """Yield the cells that are not zero, a block of periods at a time. A gap has a NaN count."""

    @property
    def departures(self) -> Array:
        """The (periods, origins) totals. They are NaN where all of a place's routes are missing."""
        return np.where(self.gaps()[0], np.nan, self.total(2))

    @property
    def arrivals(self) -> Array:
        """The same for the (periods, destinations) totals."""
        return np.where(self.gaps()[1], np.nan, self.total(1))

    @property
    def is_gap(self) -> Mask:
        """For each period, whether all of it is missing."""
        return np.asarray(self.gaps()[0].all(axis=1))

    @property
    def has_negatives(self) -> bool:
        """Whether any value is below zero, so that these are not counts."""
        return bool((self.stored < 0).any())

    def start_of_latest(self, periods: int) -> int:
        """Return the position from which there are so many periods that are not gaps, or else zero."""
        start = len(self)
        while periods and start:
            start, stop = max(0, start - periods), start
            periods = int(np.count_nonzero(self[start:stop].is_gap))
        return start

    def latest(self, periods: int) -> Self:
        """Return the end of the series, with so many periods that are not gaps."""
        return self[self.start_of_latest(periods) :]

    def length_in_use(self) -> int:
        """Return the number of periods up to the last that has any trips, or of all if none has."""
        has_trips = (
            stop for stop in range(len(self), 0, -1) if np.nansum(np.abs(self[stop - 1 : stop].stored))
        )
        return next(has_trips, len(self))

    def digests(self) -> NDArray[np.uint64]:
        """Return a hash of each period, from which a later run can tell whether that period has changed."""
        periods = (self[at : at + 1].arrays for at in range(len(self)))
        return np.array(
            [xxhash.xxh64_intdigest(b"".join(map(np.ndarray.tobytes, each))) for each in periods], np.uint64
        )

    def is_mostly_empty(self) -> bool:
        """Say whether most routes are empty lately, among the places and periods with trips."""
        recent = self.latest(JUDGED_PERIODS)
        trips = recent.stored[recent.stored > 0]
        if len(self.shape) != 3 or not 0 < trips.sum() < MOST_TRIPS * len(trips) or recent.has_negatives:
            return False
        periods, *sides = (np.count_nonzero(recent.total(axes)) for axes in ((1, 2), (0, 2), (0, 1)))
        return bool(prod(sides) >= LEAST_ROUTES and len(trips) < MOST_FILLED * periods * prod(sides))


@dataclass(frozen=True, eq=False)
class DenseCounts(Counts):
    """Counts in an array. A model's series may have more or fewer than two axes of places."""

    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, periods: slice | np.ndarray) -> Self:
        return type(self)(self.array[periods])

    def dense(self) -> Array:
        return self.array

    def public(self) -> Array:
        return self.array

    @property
    def stored(self) -> Array:
        return self.array

    @property
    def arrays(self) -> tuple[Array]:
        return (self.array,)

    def copied(self) -> Self:
        return type(self)(self.array.copy())

    def total(self, axis: Axes = None) -> Array:
        return np.asarray(self.array.sum(axis, where=~np.isnan(self.array)))

    def gaps(self) -> tuple[Mask, Mask]:
        is_missing = np.isnan(self.array)
        if not is_missing.any():
            return is_missing[:, :, 0].copy(), is_missing[:, 0].copy()
        return np.asarray(is_missing.all(axis=2)), np.asarray(is_missing.all(axis=1))

    def with_gaps(self, origins: Mask, destinations: Mask) -> Self:
        return type(self)(np.where(origins[:, :, None] | destinations[:, None], np.nan, self.array))

    def scaled(self, periods: Integers, origins: Array, destinations: Array) -> Self:
        array = self.array.copy()
        array[periods] *= origins[:, :, None] * destinations[:, None]
        return type(self)(array)

    def followed_by(self, newer: Counts) -> Self:
        return type(self)(np.concatenate([self.array, newer.dense()]))

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        return self.array[:, origin, destination]

    def route_means(self) -> Array:
        return known_means(self.array)

    def routes_in_use(self) -> Integers:
        return np.flatnonzero(cells_in_use(self.array))

    def cells(self) -> Iterator[Cells]:
        return cells_of_arrays(self)


def cells_of_arrays(counts: Counts) -> Iterator[Cells]:
    """Do what `Counts.cells` does by making each block an array, so that each missing cell is listed."""
    for first in range(0, len(counts), length := ceil(DENSE_BLOCK / prod(counts.shape[1:]))):
        block = counts[first : first + length].dense()
        period, origin, destination = np.nonzero(is_listed := block != 0)
        yield Cells(period + first, origin, destination, block[is_listed])


def as_counts(values: Array | Counts) -> Counts:
    """Return the values as `Counts`, without copying them."""
    return values if isinstance(values, Counts) else DenseCounts(values)


class ValuesField:
    """The field `values` of a panel or a history. It keeps `Counts`, and gives their public form.

    An array that it has given out replaces the counts, so that a user's edit to that array is seen.
    """

    def __get__(self, holder: object, kind: type | None = None) -> Array:
        if holder is None:
            raise AttributeError("values")  # which tells a dataclass that the field has no default
        self.__set__(holder, values := vars(holder)["values"].public())
        return values

    def __set__(self, holder: object, values: Array | Counts) -> None:
        vars(holder)["values"] = as_counts(values)


class HasCounts:
    """The base of a panel and a history."""

    values = ValuesField()

    @property
    def counts(self) -> Counts:
        """The values as dmfm holds them. This is not part of the public interface."""
        return vars(self)["values"]


def changed(holder: Holder, **fields: Any) -> Holder:
    """Do what `dataclasses.replace` does to a panel or a history, without making its counts an array."""
    return replace(holder, **{"values": holder.counts} | fields)  # type: ignore[type-var]

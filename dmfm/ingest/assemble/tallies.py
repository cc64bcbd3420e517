"""The tallies of all of a study's files, read consistently, and their rows by time bucket."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.ingest.assemble.labels import tidy
from dmfm.ingest.tally import OUTSIDE_ZONES, UNKNOWN_TRAVEL, FileTally, Tally, load_tally
from dmfm.ingest.values import Evidence, choose_readings
from dmfm.provenance import Unreadable
from dmfm.time.periods import Times

HELD_IN_MEMORY = 500e6  # bytes; more tallies than this are read again for each pass

REPEATED_ID = "repeats another row's id"


class CountedTable(NamedTuple):
    """One table of an input file: its name, its number of rows, and its trips summed by time and route."""

    file: int  # the file's position among the study's files
    name: str
    read: int  # rows
    tally: Tally

    @property
    def unreadable(self) -> int:
        return sum(self.tally.dropped[reason] for reason in self.tally.examples)


@dataclass(frozen=True, eq=False)
class Buckets:
    """The start, first and last row time, and row count of each time bucket that has rows, in time order."""

    starts: Times
    firsts: Times  # the time of each one's first row; NaT where a tally did not keep it
    lasts: Times
    rows: np.ndarray

    @classmethod
    def of(cls, tally: Tally) -> Self:
        unknown = np.full(len(tally.starts), "NaT", "M8[s]")
        firsts, lasts = (unknown if times is None else times for times in (tally.firsts, tally.lasts))
        return cls(tally.starts, firsts, lasts, tally.rows_by_bucket)

    @classmethod
    def joined(cls, parts: Sequence["Buckets"]) -> Self:
        columns = [np.concatenate(column) for column in zip(*(vars(part).values() for part in parts))]
        everything = cls(*columns)
        in_order = everything.where(np.argsort(everything.starts, kind="stable"))
        return in_order.grouped(in_order.starts)

    def grouped(self, keys: Times) -> Self:
        """Merge the buckets into longer ones, such as days. `keys` gives each bucket's new start, sorted."""
        starts, at = np.unique(keys, return_index=True)
        firsts, lasts = np.minimum.reduceat(self.firsts, at), np.maximum.reduceat(self.lasts, at)
        return type(self)(starts.astype("M8[s]"), firsts, lasts, np.add.reduceat(self.rows, at))

    def where(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.starts)


class Tallies:
    """The trips of all input files, summed by time and route. Iterating yields each table, deduplicated.

    `load` returns each file's sums, and is called for each pass. `pooling` maps each station to its zone.
    """

    def __init__(
        self, load: Callable[[], Iterable[FileTally]], pooling: Mapping[str, str] | None = None
    ) -> None:
        self._load, self._pooling = load, pooling
        self.notes: list[Finding] = []
        self.zones: dict[str, list[str] | None] = {}  # the time zones written in each table that has rows
        self.numbers: dict[str, Evidence] = {}
        self._choose_readings()
        self._masks: list[np.ndarray] = []
        self.id_conflicts = 0  # rows that repeat an id at another time
        if any(table.tally.ids is not None for table in self._with_repeats()):
            tallies = [table.tally for table in self._with_repeats()]
            self._masks, self.id_conflicts = _first_of_each_id(tallies)
        self._summarise()

    @classmethod
    def stored(cls, paths: Sequence[Path], pooling: Mapping[str, str] | None = None) -> Self:
        is_small = sum(path.stat().st_size for path in paths) < HELD_IN_MEMORY
        return cls(partial(map, cache(load_tally) if is_small else load_tally, paths), pooling)

    def until(self, last: np.datetime64) -> Self:
        """Return a copy without the time buckets that start after `last`, as if the files ended there."""
        return type(self)(lambda: (file.until(last) for file in self._load()), self._pooling)

    def __iter__(self) -> Iterator[CountedTable]:
        for index, table in enumerate(self._with_repeats()):
            yield table._replace(tally=_once_each(table.tally, self._masks[index])) if self._masks else table

    def _with_repeats(self) -> Iterator[CountedTable]:
        for index, file in enumerate(self._load()):
            for table in file.tables:
                tally = table.readings[self._orders[table.name] + self.marks[table.name]]
                tally = tally if self._pooling is None else _pooled(tally, self._pooling)
                yield CountedTable(index, table.name, table.rows, tally)

    def _choose_readings(self) -> None:
        """Choose each table's date order and decimal mark, from the evidence of all the tables."""
        dates = {}
        for file in self._load():
            self.notes += file.notes
            for table in file.tables:
                dates[table.name], self.numbers[table.name] = table.dates, table.numbers
                if table.rows:
                    self.zones[table.name] = table.zones
        self.names = list(dates)
        self._orders, self.marks = choose_readings("dates", dates), choose_readings("numbers", self.numbers)

    def _summarise(self) -> None:
        self.read, self.dropped = 0, Counter[str]()
        self.unreadable: list[Unreadable] = []
        self.origins, self.destinations = set[str](), set[str]()
        self.has_travel, self.unknown_travel = (
            False,
            0,
        )  # whether arrivals are timed, and the rows that are not
        buckets = []
        for _, name, read, tally in self:
            self.read += read
            self.dropped.update(tally.dropped)
            self.origins.update(tally.origins)
            self.destinations.update(tally.destinations)
            buckets.append(Buckets.of(tally))
            if tally.travel is not None:
                self.has_travel = True
                self.unknown_travel += int(tally.rows[tally.travel == np.int32(UNKNOWN_TRAVEL)].sum())
            self.unreadable += [
                Unreadable(name, reason, tally.dropped[reason], example)
                for reason, example in tally.examples.items()
            ]
        starts, tables = np.unique(np.concatenate([own.starts for own in buckets]), return_counts=True)
        self.shared_buckets = starts[tables > 1]
        every_bucket = Buckets.joined(buckets)
        self.buckets = every_bucket.where(every_bucket.rows > 0)


def _once_each(tally: Tally, is_first: np.ndarray) -> Tally:
    """Deduplicate by trip id: keep the entries marked `is_first`, and count each one's id as one row."""
    assert tally.ids is not None
    rows = np.where(tally.ids != 0, 1, tally.rows)
    single = replace(tally, total=tally.total * (rows / tally.rows), rows=rows).where(is_first, REPEATED_ID)
    repeats = int(tally.rows.sum()) - int(single.rows.sum())
    return replace(single, dropped=tally.dropped | {REPEATED_ID: repeats})


def _pooled(tally: Tally, zones: Mapping[str, str]) -> Tally:
    """Replace each station's label by its zone's, and drop the rows of stations that are in no zone."""
    origins = [zones.get(tidy(label), "") for label in tally.origins]
    destinations = [zones.get(tidy(label), "") for label in tally.destinations]
    has_origin, has_destination = np.array(origins, str) != "", np.array(destinations, str) != ""
    is_placed = has_origin[tally.origin] & has_destination[tally.destination]
    return replace(tally.where(is_placed, OUTSIDE_ZONES), origins=origins, destinations=destinations)


def _first_of_each_id(tallies: Sequence[Tally]) -> tuple[list[np.ndarray], int]:
    """Return a mask per tally of each trip id's first entry, and the number of repeats at another time."""
    ids = np.concatenate([tally.ids.astype(np.uint64) for tally in tallies if tally.ids is not None])
    starts = np.concatenate([tally.starts[tally.bucket] for tally in tallies])
    _, first, original = np.unique(ids, return_index=True, return_inverse=True)
    is_first = ids == 0
    is_first[first] = True
    conflicts = np.count_nonzero(~is_first & (starts != starts[first][original]))
    return np.split(is_first, np.cumsum([len(tally.bucket) for tally in tallies])[:-1]), int(conflicts)

"""All of a study's tallies, under the one reading that the files together support."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from dmfm.errors import counted
from dmfm.ingest.assemble.labels import tidy
from dmfm.ingest.tally import OUTSIDE_ZONES, FileTally, Tally, load_tally
from dmfm.ingest.values import settle
from dmfm.provenance import Unreadable
from dmfm.time.periods import Times

HELD_IN_MEMORY = 100e6  # bytes; more tallies than this are read again for each pass

REPEATED_ID = "repeats another row's id"


class CountedTable(NamedTuple):
    """One table's tally."""

    file: int  # its place among the study's files
    name: str
    read: int  # rows
    tally: Tally

    @property
    def unreadable(self) -> int:
        return sum(self.tally.dropped[reason] for reason in self.tally.examples)


@dataclass(frozen=True, eq=False)
class Buckets:
    """The buckets that have rows, in order."""

    starts: Times
    firsts: Times  # the time of each one's first row; NaT where a tally did not keep it
    lasts: Times
    rows: np.ndarray

    @classmethod
    def of(cls, tally: Tally) -> Self:
        unknown = np.full(len(tally.starts), "NaT", "M8[s]")
        return cls(
            starts=tally.starts,
            firsts=unknown if tally.firsts is None else tally.firsts,
            lasts=unknown if tally.lasts is None else tally.lasts,
            rows=tally.rows_by_bucket,
        )

    @classmethod
    def joined(cls, parts: Sequence["Buckets"]) -> Self:
        columns = [np.concatenate(column) for column in zip(*(vars(part).values() for part in parts))]
        everything = cls(*columns)
        return everything.where(np.argsort(everything.starts, kind="stable")).grouped(
            np.sort(everything.starts)
        )

    def grouped(self, keys: Times) -> Self:
        """Joined where their keys, which are in order, are equal."""
        starts, at = np.unique(keys, return_index=True)
        firsts, lasts = np.minimum.reduceat(self.firsts, at), np.maximum.reduceat(self.lasts, at)
        return type(self)(starts.astype("M8[s]"), firsts, lasts, np.add.reduceat(self.rows, at))

    def where(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.starts)


class Tallies:
    """Iterating gives each table's tally, less the rows whose id another row has."""

    def __init__(self, paths: Sequence[Path], pooling: Mapping[str, str] | None = None) -> None:
        """`pooling` gives each station's zone."""
        self._pooling = pooling
        is_small = sum(path.stat().st_size for path in paths) < HELD_IN_MEMORY
        self._paths, self._load = paths, cache(load_tally) if is_small else load_tally
        self._masks: list[np.ndarray] | None = None
        self.warnings: list[str] = []
        self.id_conflicts = 0  # rows that repeat an id at another time
        self.zones: dict[str, list[str] | None] = {}  # for each table that has rows
        self._settle_readings()
        if any(part.tally.ids is not None for part in self._as_stored()):
            self._settle_ids()
        self._survey()

    def __iter__(self) -> Iterator[CountedTable]:
        for index, part in enumerate(self._as_stored()):
            yield part._replace(tally=_once_each(part.tally, self._masks[index])) if self._masks else part

    def _files(self) -> Iterator[FileTally]:
        return map(self._load, self._paths)

    def _as_stored(self) -> Iterator[CountedTable]:
        for index, file in enumerate(self._files()):
            for table in file.tables:
                reading = table.readings[self._orders[table.name] + self._marks[table.name]]
                yield CountedTable(
                    index,
                    table.name,
                    table.rows,
                    reading if self._pooling is None else _pooled(reading, self._pooling),
                )

    def _settle_readings(self) -> None:
        dates, numbers = {}, {}
        for file in self._files():
            self.warnings += file.warnings
            for table in file.tables:
                dates[table.name], numbers[table.name] = table.dates, table.numbers
                if table.rows:
                    self.zones[table.name] = table.zones
        self.names, self._orders, self._marks = (
            list(dates),
            settle("dates", dates),
            settle("numbers", numbers),
        )
        if all(len(evidence.options) > 1 for evidence in numbers.values()):
            self.warnings += [
                f"{name}: {evidence.doubt!r} was read with {self._marks[name]!r} as the decimal mark; "
                "set decimal to confirm or change that"
                for name, evidence in numbers.items()
                if evidence.doubt
            ]

    def _settle_ids(self) -> None:
        self._masks, self.id_conflicts = first_of_each_id([part.tally for part in self._as_stored()])
        if self.id_conflicts:
            self.warnings.append(
                f"{counted(self.id_conflicts, 'row')} repeat an id at another time, and count once all the "
                "same; if the column does not tell trips apart across files, remove id from [source]"
            )

    def _survey(self) -> None:
        self.read, self.dropped = 0, Counter[str]()
        self.unreadable: list[Unreadable] = []
        self.origins, self.destinations = set[str](), set[str]()
        buckets = []
        for _, name, read, tally in self:
            self.read += read
            self.dropped.update(tally.dropped)
            self.origins.update(tally.origins)
            self.destinations.update(tally.destinations)
            buckets.append(Buckets.of(tally))
            self.unreadable += [
                Unreadable(name, reason, tally.dropped[reason], example)
                for reason, example in tally.examples.items()
            ]
        starts, tables = np.unique(np.concatenate([own.starts for own in buckets]), return_counts=True)
        self.shared_buckets = starts[tables > 1]
        every_bucket = Buckets.joined(buckets)
        self.buckets = every_bucket.where(every_bucket.rows > 0)


def _once_each(tally: Tally, is_first: np.ndarray) -> Tally:
    """An entry with an id stands for one row, however many had it."""
    assert tally.ids is not None
    rows = np.where(tally.ids != 0, 1, tally.rows)
    single = replace(tally, total=tally.total * (rows / tally.rows), rows=rows).where(is_first, REPEATED_ID)
    return replace(
        single, dropped=tally.dropped | {REPEATED_ID: int(tally.rows.sum()) - int(single.rows.sum())}
    )


def _pooled(tally: Tally, zones: Mapping[str, str]) -> Tally:
    """With each station's zone for its label. A label may then stand more than once."""
    origins, destinations = (
        [zones.get(tidy(label), "") for label in side] for side in (tally.origins, tally.destinations)
    )
    is_placed = (np.array(origins, str) != "")[tally.origin] & (np.array(destinations, str) != "")[
        tally.destination
    ]
    return replace(tally.where(is_placed, OUTSIDE_ZONES), origins=origins, destinations=destinations)


def first_of_each_id(tallies: Sequence[Tally]) -> tuple[list[np.ndarray], int]:
    """For each tally, which entries stand; and how many of the others are at another time than their twin."""
    ids = np.concatenate([tally.ids.astype(np.uint64) for tally in tallies if tally.ids is not None])
    starts = np.concatenate([tally.starts[tally.bucket] for tally in tallies])
    _, first, twin = np.unique(ids, return_index=True, return_inverse=True)
    stands = ids == 0
    stands[first] = True
    conflicts = np.count_nonzero(~stands & (starts != starts[first][twin]))
    return np.split(stands, np.cumsum([len(tally.bucket) for tally in tallies])[:-1]), int(conflicts)

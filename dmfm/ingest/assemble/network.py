"""All the places in a study's files, and their trips as one table that can be queried in SQL."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmfm.ingest.assemble.labels import Spellings, look_alikes
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.sql import connect, query
from dmfm.time.periods import Times

EXCLUDED, BLANK = -1, -2  # the index of a place that the study excludes, and of a blank label
CHUNK = 2**16  # entries, few enough to fit the processor's cache


class Entries(NamedTuple):
    """A chunk of tally entries, as columns. Each entry is the total of one route in one time bucket."""

    period: np.ndarray  # an index into the timeline's periods, or a negative key of timeline.LEFT_OUT
    origin: np.ndarray  # an index into the network's places, or EXCLUDED or BLANK
    destination: np.ndarray
    total: np.ndarray  # of trips; NaN for a missing cell of a .npy or .npz input
    rows: np.ndarray  # how many input rows were summed
    bucket: np.ndarray  # its start, in seconds since 1970
    travel: np.ndarray  # as in a tally, and zero if that has none

    def kept(
        self,
    ) -> "Entries":
        """Return the entries that lie within the series' periods and have no blank or excluded place."""
        is_kept = (self.period >= 0) & (self.origin >= 0) & (self.destination >= 0)
        return self if is_kept.all() else Entries(*(column[is_kept] for column in self))


SCHEMA = pa.schema([(name, "double" if name in ("total", "rows") else "int64") for name in Entries._fields])


@dataclass(frozen=True, eq=False)
class Traffic:
    """Each place's trips, input rows, and first and last period. Trips are split as departures, arrivals."""

    training: np.ndarray  # (2, places): trips before the test span
    overall: np.ndarray  # (2, places)
    rows: np.ndarray  # that name the place at either end
    first: np.ndarray  # the first period with such rows
    last: np.ndarray
    last_bucket: Times


class Network:
    """All the places in the files, and their trips. Iterating yields chunks of totals by time and route."""

    def __init__(self, tallies: Tallies, timeline: Timeline, spellings: Spellings, test_periods: int) -> None:
        self.tallies, self.timeline, self.spellings = tallies, timeline, spellings
        self._training_periods = max(1, len(timeline.times) - test_periods)
        names = {label: spellings.name(label) for label in tallies.origins | tallies.destinations}
        named = {name for name in names.values() if name is not None}
        self.places = sorted(name for name in named if not spellings.is_excluded(name))
        self.index = {place: number for number, place in enumerate(self.places)}
        self._index_of_label = {
            label: BLANK if name is None else self.index.get(name, EXCLUDED) for label, name in names.items()
        }
        self.origins = self.index.keys() & {names[label] for label in tallies.origins}
        self.destinations = self.index.keys() & {names[label] for label in tallies.destinations}

    def __iter__(self) -> Iterator[Entries]:
        for *_, tally in self.tallies:
            periods, seconds = self.timeline.period_index_of(tally), tally.starts.astype(np.int64)
            origins, destinations = self._indices(tally.origins), self._indices(tally.destinations)
            travel = np.zeros(len(tally.bucket), np.uint8) if tally.travel is None else tally.travel
            for first in range(0, len(tally.bucket), CHUNK):
                chunk = slice(first, first + CHUNK)
                yield Entries(
                    period=periods.take(tally.bucket[chunk]),
                    origin=origins.take(tally.origin[chunk]),
                    destination=destinations.take(tally.destination[chunk]),
                    total=tally.total[chunk].astype(float),
                    rows=tally.rows[chunk].astype(float),
                    bucket=seconds.take(tally.bucket[chunk]),
                    travel=travel[chunk].astype(int),
                )

    def _indices(self, labels: list[str]) -> np.ndarray:
        return np.array([self._index_of_label[label] for label in labels], int)

    def totals(self, sql: str, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Run a query on the table `entries`, which has the kept entries.

        The query's first columns are indices into `shape`. Each other column is returned as an array of that
        shape, with zeros where the query gives no row.
        """
        chunks = ([pa.array(column, from_pandas=True) for column in each.kept()] for each in self)
        batches = (pa.record_batch(columns, schema=SCHEMA) for columns in chunks)
        with TemporaryDirectory() as scratch, connect(Path(scratch)) as connection:
            connection.register("entries", pa.RecordBatchReader.from_batches(SCHEMA, batches))
            columns = [
                column.fill_null(0).to_numpy() for column in connection.sql(sql).to_arrow_table().columns
            ]
        arrays = [np.zeros(shape, column.dtype) for column in columns[len(shape) :]]
        for array, column in zip(arrays, columns[len(shape) :]):
            array[tuple(columns[: len(shape)])] = column if shape else column[0]
        return arrays

    @cached_property
    def look_alikes(self) -> dict[str, list[str]]:
        return look_alikes(dict(zip(self.places, self.traffic.overall.sum(axis=0))))

    @cached_property
    def traffic(self) -> Traffic:
        sql = query("place_traffic", training_periods=self._training_periods)
        *trips, rows, first, last, bucket = self.totals(sql, (len(self.places),))
        return Traffic(np.array(trips[:2]), np.array(trips[2:]), rows, first, last, bucket.astype("M8[s]"))

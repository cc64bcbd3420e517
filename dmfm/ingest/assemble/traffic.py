"""The tallies' entries by period and place, and each place's traffic."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.ingest.tally import EARLIEST
from dmfm.time.periods import Times

EXCLUDED, BLANK = -1, -2  # in place of a place's index
CHUNK = 2**16  # entries


class Entries(NamedTuple):
    """Some of one table's. A negative period or place is the code of the reason why there is none."""

    period: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    total: np.ndarray
    rows: np.ndarray
    start: Times  # of the bucket

    @property
    def known_total(self) -> np.ndarray:
        """Zero in the gaps of an array."""
        return np.where(np.isnan(self.total), 0, self.total)

    def counted(self) -> "Entries":
        """Those that have a period and both places."""
        kept = (self.period >= 0) & (self.origin >= 0) & (self.destination >= 0)
        return self if kept.all() else Entries(*(column[kept] for column in self))


class Network:
    """Every place in the files, and a way through all the entries."""

    def __init__(self, tallies: Tallies, timeline: Timeline, spellings: Spellings) -> None:
        self.timeline, self.spellings, self._tallies = timeline, spellings, tallies
        names = {label: spellings.name(label) for label in tallies.origins | tallies.destinations}
        self.places = sorted({name for name in names.values() if name and not spellings.is_excluded(name)})
        self.index = {place: number for number, place in enumerate(self.places)}
        self._numbers = {
            label: self.index.get(name, EXCLUDED if name else BLANK) for label, name in names.items()
        }
        self.origins = {names[label] for label in tallies.origins} & self.index.keys()
        self.destinations = {names[label] for label in tallies.destinations} & self.index.keys()

    def __iter__(self) -> Iterator[Entries]:
        return self.since(None)

    def since(self, period: int | None) -> Iterator[Entries]:
        """The entries from this period on, or all. They come in chunks that fit the processor's cache."""
        for *_, tally in self._tallies:
            period_index = self.timeline.period_index_of(tally)
            origins, destinations = self._numbered(tally.origins), self._numbered(tally.destinations)
            for first in range(0, len(tally.bucket), CHUNK):
                chunk: slice | np.ndarray = slice(first, first + CHUNK)
                if period is not None:
                    chunk = first + np.flatnonzero(period_index.take(tally.bucket[chunk]) >= period)
                yield Entries(
                    period=period_index.take(tally.bucket[chunk]),
                    origin=origins.take(tally.origin[chunk]),
                    destination=destinations.take(tally.destination[chunk]),
                    total=tally.total[chunk].astype(float),
                    rows=tally.rows[chunk].astype(float),
                    start=tally.starts.take(tally.bucket[chunk]),
                )

    def _numbered(self, labels: list[str]) -> np.ndarray:
        return np.array([self._numbers[label] for label in labels], int)


@dataclass(frozen=True, eq=False)
class Traffic:
    """For each of the network's places. The first axis of a total is leaving, then arriving."""

    training: np.ndarray  # (2, places): totals before the test span
    overall: np.ndarray  # (2, places)
    rows: np.ndarray  # at either end
    first: np.ndarray  # the first period with rows
    last: np.ndarray
    last_bucket: Times

    @classmethod
    def of(cls, network: Network, training_periods: int) -> "Traffic":
        size = len(network.places)
        traffic = cls(
            training=np.zeros((2, size)),
            overall=np.zeros((2, size)),
            rows=np.zeros(size),
            first=np.full(size, len(network.timeline.times)),
            last=np.full(size, -1),
            last_bucket=np.full(size, EARLIEST, "M8[s]"),
        )
        for entries in map(Entries.counted, network):
            totals = entries.known_total
            in_training = totals * (entries.period < training_periods)
            for side, place in enumerate((entries.origin, entries.destination)):
                traffic.training[side] += np.bincount(place, in_training, size)
                traffic.overall[side] += np.bincount(place, totals, size)
                traffic.rows[:] += np.bincount(place, entries.rows, size)
                np.minimum.at(traffic.first, place, entries.period)
                np.maximum.at(traffic.last, place, entries.period)
                np.maximum.at(traffic.last_bucket.view(np.int64), place, entries.start.view(np.int64))
        return traffic

"""The tallies' entries by period and place, and each place's traffic."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmfm.periods import Times
from dmfm.reading.assembly.labels import Spellings
from dmfm.reading.assembly.tallies import Part, Tallies
from dmfm.reading.assembly.timeline import Timeline
from dmfm.reading.tally import EARLIEST

EXCLUDED, BLANK = -1, -2  # in place of a place's index


class Entries(NamedTuple):
    """One table's. A negative period or place is the code of the reason why there is none."""

    part: Part
    period: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    total: np.ndarray
    rows: np.ndarray
    start: Times  # of the step

    def counted(self) -> "Entries":
        """Those that have a period and both places."""
        kept = (self.period >= 0) & (self.origin >= 0) & (self.destination >= 0)
        if kept.all():
            return self
        _, *columns = self
        return Entries(self.part, *(column[kept] for column in columns))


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
        for part in self._tallies:
            tally = part.tally
            yield Entries(
                part=part,
                period=self.timeline.fates_of(tally),
                origin=self._numbered(tally.origins)[tally.origin],
                destination=self._numbered(tally.destinations)[tally.destination],
                total=tally.total.astype(float),
                rows=tally.rows.astype(int),
                start=tally.starts[tally.step],
            )

    def _numbered(self, labels: list[str]) -> np.ndarray:
        return np.array([self._numbers[label] for label in labels], np.int32)


@dataclass(frozen=True, eq=False)
class Traffic:
    """For each of the network's places. The first axis of a total is leaving, then arriving."""

    training: np.ndarray  # (2, places): totals before the test span
    overall: np.ndarray  # (2, places)
    rows: np.ndarray  # at either end
    first: np.ndarray  # the first period with rows
    last: np.ndarray
    last_step: Times

    @classmethod
    def of(cls, network: Network, training_periods: int) -> "Traffic":
        size = len(network.places)
        traffic = cls(
            training=np.zeros((2, size)),
            overall=np.zeros((2, size)),
            rows=np.zeros(size),
            first=np.full(size, len(network.timeline.times)),
            last=np.full(size, -1),
            last_step=np.full(size, EARLIEST, "M8[s]"),
        )
        for entries in map(Entries.counted, network):
            totals = np.nan_to_num(entries.total)
            for side, place in enumerate((entries.origin, entries.destination)):
                traffic.training[side] += np.bincount(
                    place, totals * (entries.period < training_periods), size
                )
                traffic.overall[side] += np.bincount(place, totals, size)
                traffic.rows[:] += np.bincount(place, entries.rows, size)
                np.minimum.at(traffic.first, place, entries.period)
                np.maximum.at(traffic.last, place, entries.period)
                np.maximum.at(traffic.last_step.view(np.int64), place, entries.start.view(np.int64))
        return traffic

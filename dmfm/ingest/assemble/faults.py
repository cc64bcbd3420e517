"""What is certainly broken in the rows. A fault in the newest periods holds a forecast; others warn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmfm.errors import counted, some
from dmfm.ingest.assemble.ending import stops_early
from dmfm.ingest.assemble.network import Network, Traffic
from dmfm.ingest.assemble.overlaps import Overlap
from dmfm.ingest.assemble.tallies import CountedTable, Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.ingest.tally import BLANK_PLACE, BLANK_TIME, MALFORMED, OUTSIDE_FILE, UNREADABLE_TIME
from dmfm.sql import query
from dmfm.time.periods import DAILY, MINUTE, Times

NEWEST = 3  # periods, or days if the periods are shorter
COMPARED = 28  # earlier ones that say what is usual
LEAST_COMPARED = 5
NEW_FOR = 7  # periods or days since its first row, in which a place is unknown
JUMP = 0.05  # in a share of the rows or trips; it must also be a multiple of the usual share
JUMP_FACTOR = 3
ENOUGH = 30  # rows or trips, so that chance does not explain their absence
KEPT_SHARE = 0.75  # of the lowest share that the study's places have had
SILENT_SHARE = 0.15
CLOCK_CHANGE = 60 * MINUTE
REMEDY = "Mend the file, or list the date under missing in [series]"


class Fault(NamedTuple):
    message: str
    until: np.datetime64 | None  # the last time that it spoils; None if its rows were set aside whole


class Recent:
    """The series in units of a period, or of a day if that is longer."""

    def __init__(self, timeline: Timeline, is_gap: np.ndarray) -> None:
        period = timeline.calendar.period
        self.period = DAILY if period.is_intraday else period
        self.starts, self.of_period = np.unique(self.period.floor(timeline.times), return_inverse=True)
        self.newest = range(max(len(self.starts) - NEWEST, 0), len(self.starts))
        self._timeline, self._is_gap = timeline, is_gap

    @property
    def since(self) -> np.datetime64:
        return self.starts[self.newest[0]]

    def is_declared(self, time: np.datetime64) -> bool:
        """Whether the study has its period as a gap, or leaves it out."""
        index = np.searchsorted(self._timeline.times, time, "right") - 1
        is_inside = index >= 0 and time < self._timeline.calendar.period.end(self._timeline.times[-1:])[0]
        return not is_inside or bool(self._is_gap[index])

    def holds(self, fault: Fault) -> bool:
        return (
            fault.until is not None and bool(fault.until >= self.since) and not self.is_declared(fault.until)
        )

    def totals(
        self, network: Network, sql: str, shape: tuple[int, ...], first: int, **tables: pa.Table
    ) -> list[np.ndarray]:
        """Query the entries from the unit `first` on, with a table `units` that gives each period's unit."""
        units = pa.table({"period": np.arange(len(self.of_period)), "unit": self.of_period})
        return network.totals(sql, shape, int(np.searchsorted(self.of_period, first)), units=units, **tables)

    def fault(self, unit: int, cause: str, remedy: str = REMEDY) -> Fault:
        (label,) = self.period.labels(self.starts[unit : unit + 1])
        last_period = self._timeline.times[self.of_period == unit][-1]
        return Fault(f"{label}: {cause}. {remedy}", last_period)


def find_faults(
    tallies: Tallies, network: Network, traffic: Traffic, chosen: np.ndarray, recent: Recent
) -> list[Fault]:
    """`chosen` says which of the network's places are origins in the series, and which destinations."""
    faults = [
        *_in_files(tallies),
        *_lost_rows(tallies, network.timeline, recent),
        *_unknown_places(network, traffic, chosen, recent),
        *_silent_places(network, recent),
        *_cut_off(tallies, network.timeline, recent),
        *_empty_buckets(network.timeline, recent),
    ]
    return [fault for fault in faults if fault.until is None or not recent.is_declared(fault.until)]


def of_overlaps(overlaps: list[Overlap], recent: Recent) -> Iterator[Fault]:
    """One for those that hold a forecast, and one for the rest."""
    remedy = 'Rows in both count twice: remove the copies, or write id = "COLUMN" in [source]'
    spoiling = [
        overlap for overlap in overlaps if overlap.is_certain and recent.holds(Fault("", overlap.last))
    ]
    others = [overlap for overlap in overlaps if overlap not in spoiling]
    for group, until in (
        (spoiling, max((overlap.last for overlap in spoiling), default=None)),
        (others, None),
    ):
        pairs = [
            f"{' and '.join(tables)} from {' to '.join(DAILY.labels(np.array([first, last])))}"
            for tables, first, last, _ in group
        ]
        if pairs:
            yield Fault(f"some files overlap: {some(pairs, most=5)}. {remedy}", until)


def _jumps(part: np.ndarray, whole: np.ndarray, index: int) -> bool:
    """Whether the part's share of the whole is far above what it was before this index."""
    before = slice(max(index - COMPARED, 0), index)
    shares = part[before][whole[before] > 0] / whole[before][whole[before] > 0]
    if len(shares) < LEAST_COMPARED or part[index] < ENOUGH / JUMP_FACTOR:
        return False
    usual = float(np.quantile(shares, 0.75))
    return bool(part[index] / whole[index] > max(usual + JUMP, min(JUMP_FACTOR * usual, (1 + usual) / 2)))


def _in_files(tallies: Tallies) -> Iterator[Fault]:
    """Files that give nothing, or many more rows without a usable time than the files before them."""
    files = [_FileAccount.of(part) for part in tallies]
    if empty := [file.name for file in files if not file.read]:
        yield Fault(f"no rows below the header, so nothing is added: {some(empty)}", None)
    read, undated, outside = np.array([(file.read, file.undated, file.outside) for file in files]).T
    for index, file in enumerate(files):
        if file.read and file.read == file.flawed:
            yield Fault(f"{file.name} adds nothing: {file.reasons}", None)
        elif _jumps(undated, read, index):
            yield Fault(
                f"{file.name} lost {file.undated / file.read:.0%} of its rows: {file.reasons}. {REMEDY}",
                file.last,
            )
        elif (
            index >= max(len(files) - NEWEST, LEAST_COMPARED)
            and file.outside > JUMP_FACTOR * outside[:index].max()
        ):
            yield Fault(
                f"{file.name} has {counted(file.outside, 'row')} from outside its own period, now dropped",
                None,
            )


class _FileAccount(NamedTuple):
    name: str
    read: int
    undated: int
    outside: int
    flawed: int
    reasons: str
    last: np.datetime64 | None

    @classmethod
    def of(cls, part: CountedTable) -> "_FileAccount":
        dropped, rows = part.tally.dropped, part.tally.rows_by_bucket.cumsum()
        undated = (MALFORMED, BLANK_TIME, UNREADABLE_TIME)
        flaws = {name: dropped[name] for name in (*undated, BLANK_PLACE, OUTSIDE_FILE) if dropped.get(name)}
        return cls(
            name=part.name,
            read=part.read,
            undated=sum(flaws.get(name, 0) for name in undated),
            outside=flaws.get(OUTSIDE_FILE, 0),
            flawed=sum(flaws.values()),
            reasons=", ".join(f"{count:,} {name}" for name, count in flaws.items()),
            last=part.tally.starts[np.searchsorted(rows, rows[-1] / 2)] if rows.any() else None,
        )


def _lost_rows(tallies: Tallies, timeline: Timeline, recent: Recent) -> Iterator[Fault]:
    def by_unit(starts: Times, rows: np.ndarray) -> np.ndarray:
        floors = recent.period.floor(starts)
        inside = np.isin(floors, recent.starts) & timeline.calendar.is_open(starts)
        return np.bincount(np.searchsorted(recent.starts, floors[inside]), rows[inside], len(recent.starts))

    lost = np.zeros(len(recent.starts))
    for *_, tally in tallies:
        if tally.lost_starts is not None and tally.lost_rows is not None:
            lost += by_unit(tally.lost_starts, tally.lost_rows)
    rows = lost + by_unit(timeline.buckets.starts, timeline.buckets.rows)
    units = [unit for unit in np.flatnonzero(lost > JUMP * rows).tolist() if _jumps(lost, rows, unit)]
    for unit in units[-NEWEST:]:
        yield recent.fault(
            unit, f"{lost[unit] / rows[unit]:.0%} of the rows have a blank place or no usable count"
        )


def _unknown_places(
    network: Network, traffic: Traffic, chosen: np.ndarray, recent: Recent
) -> Iterator[Fault]:
    """Trips at places that have only just appeared, or at those that the study leaves out."""
    born = recent.of_period[np.minimum(traffic.first, len(recent.of_period) - 1)]
    places = pa.table(
        {"place": np.arange(len(born)), "opened": born, "is_origin": chosen[0], "is_destination": chosen[1]}
    )
    sql = query("recent_shares", new_for=NEW_FOR, settled=LEAST_COMPARED)
    trips, at_new, kept = recent.totals(
        network, sql, recent.starts.shape, recent.newest[0] - COMPARED, places=places
    )
    shares = kept / np.maximum(trips, 1e-9)
    for unit in recent.newest:
        before = [earlier for earlier in range(max(unit - COMPARED, 0), recent.newest[0]) if trips[earlier]]
        if _jumps(at_new, trips, unit):
            names = [place for place, first in zip(network.places, born) if 0 <= unit - first < NEW_FOR]
            share = at_new[unit] / trips[unit]
            cause = f"{share:.0%} of the trips are at unknown places, such as {some(names, most=5)}"
            yield recent.fault(
                unit, cause, f"If ids were renamed, write merge in [series]; else {REMEDY.lower()}"
            )
        elif (
            len(before) >= LEAST_COMPARED
            and shares[before].min() * trips[unit] >= 3 * ENOUGH
            and shares[unit] < KEPT_SHARE * shares[before].min()
        ):
            usual = np.median(shares[before])
            yield recent.fault(
                unit, f"the study's places have {shares[unit]:.0%} of the trips, not the usual {usual:.0%}"
            )


def _silent_places(network: Network, recent: Recent) -> Iterator[Fault]:
    """A file sorted by place and cut off lacks the last places at one end only; a closed one lacks both."""
    first = max(len(recent.starts) - COMPARED, 0)
    shape = (2, len(recent.starts) - first, len(network.places))
    (trips,) = recent.totals(network, query("recent_places", first=first), shape, first)
    before = trips[:, : recent.newest[0] - first]
    before = before[:, before[0].any(axis=1)]
    if before.shape[1] < LEAST_COMPARED:
        return
    shares = before.sum(axis=1) / before[0].sum() * before.all(axis=1)
    for unit, (side, end) in ((unit, side) for unit in recent.newest for side in enumerate(("from", "to"))):
        now = trips[:, unit - first]
        is_silent = (
            (now[side] == 0)
            & (shares[side] * now[0].sum() >= ENOUGH / 3)
            & ((now[1 - side] > 0) | (shares[1 - side] == 0))
        )
        if shares[side, is_silent].sum() >= SILENT_SHARE:
            names = np.array(network.places)[is_silent].tolist()
            yield recent.fault(
                unit, f"there are no trips {end} {some(names, most=5)}, as if a file were cut off"
            )


def _cut_off(tallies: Tallies, timeline: Timeline, recent: Recent) -> Iterator[Fault]:
    """A file whose rows stop early, although later files go on."""
    buckets = timeline.kept_buckets
    for _, name, _, tally in tallies:
        for last in [] if tally.lasts is None else tally.lasts[tally.lasts >= recent.since][-1:]:
            for index in np.flatnonzero(buckets.lasts[:-1] == last):
                if stops_early(buckets.where(slice(index + 1)), timeline.calendar.period):
                    yield Fault(
                        f"{name} is cut off: its rows stop at {str(last).replace('T', ' ')}. {REMEDY}", last
                    )


def _empty_buckets(timeline: Timeline, recent: Recent) -> Iterator[Fault]:
    """Days, or shorter periods, with no rows although the same time in earlier weeks always had plenty."""
    calendar = timeline.calendar if timeline.calendar.period.is_intraday else timeline.calendar.daily
    buckets = timeline.kept_buckets
    times = calendar.between(buckets.starts[0], buckets.starts[-1])
    rows, slots = np.zeros(len(times)), calendar.period.slots(times)
    rows[np.searchsorted(times, buckets.starts)] = buckets.rows
    suspects = np.flatnonzero((rows == 0) & (times >= recent.since) & ~calendar.is_holiday(times))
    empty = []
    for index in suspects:
        earlier = rows[:index][slots[:index] == slots[index]][-LEAST_COMPARED:]
        is_regular = (
            len(earlier) > 1
            and earlier.all()
            and (earlier.min() >= ENOUGH or (not np.ptp(earlier) and earlier[0] > 1))
        )
        if is_regular and not recent.is_declared(times[index]):
            empty.append(times[index])
    if len(empty) * calendar.period.length > CLOCK_CHANGE:
        labels = some(calendar.period.labels(np.array(empty)), most=5)
        yield Fault(f"there are no rows for {labels}, which would count as zero. {REMEDY}", empty[-1])

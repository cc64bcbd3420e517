"""The check for files that overlap, so that their rows would count twice."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple
from zlib import crc32

import numpy as np

from dmfm.checks.finding import Finding, fault
from dmfm.errors import some
from dmfm.ingest.assemble.series import Assembly
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.tally import WAY_BACK, Tally
from dmfm.time.periods import DAILY, SECOND, minute_of_day

SHARED_TIME = 0.05  # the share of a bucket's rows that must lie in the time that two adjacent files share
SHORTEST_PERIOD = 5  # minutes; rows of counts are dated on its grid
SAME_TIME = 0.8  # two files that share this much of their time in a bucket cover it alike


class Extent(NamedTuple):
    """The time range, count, checksum and places of one table's rows in one time bucket, to find overlaps."""

    first: np.datetime64
    last: np.datetime64
    rows: int
    signature: float  # a checksum of its routes and their totals
    origins: frozenset[str]  # of the whole table
    destinations: frozenset[str]

    def is_copy_of(self, other: "Extent") -> bool:
        same_times = (self.first, self.last) == (other.first, other.last)
        return same_times and (self.rows, self.signature) == (other.rows, other.signature)


class Overlap(NamedTuple):
    tables: tuple[str, str]
    first: np.datetime64  # of the buckets in which they overlap
    last: np.datetime64
    is_certain: bool  # false if the rows differ and have no clock times, so they may be of different kinds


def overlapping_files(assembly: Assembly) -> Iterator[Finding]:
    if assembly.study.source.id:  # rows that share an id count once
        return
    doubtful, remedy = [], 'Rows in both count twice: remove the copies, or write id = "COLUMN" in [source]'
    for tables, first, last, is_certain in overlaps(assembly.network.tallies):
        days = DAILY.labels(np.array([first, last]))
        pair = f"{' and '.join(tables)} from {' to '.join(days)}"
        if is_certain and not assembly.is_excused(last):
            yield fault(f"some files overlap: {pair}. {remedy}", periods=days)
        else:
            doubtful.append(pair)
    if doubtful:
        yield Finding(f"some files overlap: {some(doubtful, most=5)}. {remedy}")


def overlaps(tallies: Tallies) -> list[Overlap]:
    """Return the pairs of input tables that seem to hold the same trips, with the time that they share."""
    by_bucket = defaultdict(list)
    for _, name, _, tally in tallies:
        if not name.endswith(WAY_BACK) and np.isin(tally.starts, tallies.shared_buckets).any():
            for start, extent in _extents(tally):
                by_bucket[start].append((name, extent))
    shared = defaultdict(list)
    for start, holders in by_bucket.items():
        for (name, extent), (other_name, other) in combinations(holders, 2):
            if extent.origins & other.origins and extent.destinations & other.destinations:
                shared[name, other_name].append((start, extent, other))
    found = []
    for names, buckets in shared.items():
        if _look_repeated([(a, b) for _, a, b in buckets]):
            starts = [start for start, _, _ in buckets]
            copies = sum(a.is_copy_of(b) for _, a, b in buckets)
            is_certain = 2 * copies > len(buckets) or any(_has_minutes(a) for _, a, _ in buckets)
            found.append(Overlap(names, min(starts), max(starts), is_certain))
    return found


def _extents(tally: Tally) -> Iterable[tuple[np.datetime64, Extent]]:
    firsts = tally.starts if tally.firsts is None else tally.firsts
    lasts = tally.starts if tally.lasts is None else tally.lasts
    routes = _hashes(tally.origins)[tally.origin] * np.sqrt(_hashes(tally.destinations))[tally.destination]
    rows, signatures = (np.bincount(tally.bucket, w, len(firsts)) for w in (tally.rows, routes * tally.total))
    places = frozenset(tally.origins), frozenset(tally.destinations)
    for bucket, start in enumerate(tally.starts):
        signature = round(signatures[bucket], 6)
        yield start, Extent(firsts[bucket], lasts[bucket], int(rows[bucket]), signature, *places)


def _hashes(labels: list[str]) -> np.ndarray:
    """Hash each label to a number between 0 and 1."""
    return np.array([crc32(label.encode()) / 2**32 for label in labels])


def _has_minutes(extent: Extent) -> bool:
    return bool((minute_of_day(np.array([extent.first, extent.last])) % SHORTEST_PERIOD).any())


def _look_repeated(buckets: Sequence[tuple[Extent, Extent]]) -> bool:
    """Say whether two tables seem to repeat rows, given their time ranges in each bucket that they share."""
    if len(buckets) > 2:
        return 2 * sum(a.first == b.first or a.last == b.last for a, b in buckets) >= len(buckets)
    return any((a.first, a.last) == (b.first, b.last) or _run_into_each_other(a, b) for a, b in buckets)


def _run_into_each_other(a: Extent, b: Extent) -> bool:
    common = (min(a.last, b.last) - max(a.first, b.first)) / SECOND
    whole = (max(a.last, b.last) - min(a.first, b.first)) / SECOND
    if common <= 0 or common >= SAME_TIME * whole:
        return False
    shared_rows = min(extent.rows * common / ((extent.last - extent.first) / SECOND) for extent in (a, b))
    return bool(shared_rows >= SHARED_TIME * (a.rows + b.rows))

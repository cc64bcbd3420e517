"""The recipe: every setting that a file's tally depends on. Places, days and dates are applied later."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dmfm.ingest.formats.columns import Wanted
from dmfm.ingest.tally import EARLIEST, LATEST
from dmfm.runtime.files import fingerprint
from dmfm.study.keys import Source, Study, as_tuple
from dmfm.time.periods import PERIODS, Span, Times

OUTSIDE, NO_FIX = -1, -2  # the place codes of a point in no zone, and of a point at 0,0

READER_VERSION = 2  # raise it when a fix changes what a file aggregates to
NOT_IN_A_TALLY = {  # the keys of [source] that are left out of the fingerprint
    *("files", "url", "sha256", "headers", "retries", "timeout", "max_unreadable", "max_unpacked_gb"),
    *("database", "table", "query", "recheck_months"),
    *("aliases", "clip", "zones", "zone_id", "grid", "stations", "station_columns"),
}


class Zoning(Protocol):
    """A way to assign points to places. The implementations, in geography/, are slow to import."""

    @property
    def key(self) -> str:
        """Return a fingerprint that changes whenever a point could fall in a different place."""

    def placer(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return a function that maps longitudes and latitudes to place codes."""

    def label(self, code: int) -> str: ...


@dataclass(frozen=True)
class Recipe:
    """The settings by which a file's rows are read and summed. If they change, the file is read again."""

    source: Source
    hours: tuple[int, int]
    bucket_minutes: int
    span: Span | None  # the time that the file is named for
    array_start: np.datetime64 | None  # the first period of an array that has no times
    zoning: Zoning | None = None  # for rows with coordinates
    reader: int = READER_VERSION

    @classmethod
    def of(cls, study: Study, span: Span | None, zoning: Zoning | None = None) -> "Recipe":
        source, series = study.source, study.series
        start = span[0] if span else np.datetime64(series.start) if series.start and not source.time else None
        zoning = zoning if source.has_coordinates else None
        return cls(source, series.hours, series.calendar.period.minutes, span, start, zoning)

    @property
    def clip(self) -> Span:
        """Return the time span outside which rows are dropped."""
        return self.span if self.span and self.source.clip else (EARLIEST, LATEST)

    def floor(self, times: Times) -> Times:
        """Return the start of the time bucket that holds each time."""
        return times.astype(f"M8[{self.bucket_minutes}m]").astype("M8[s]")

    @property
    def columns(self) -> Wanted:
        source = self.source
        ends = [*as_tuple(source.origin), *as_tuple(source.destination)]
        filtered = [rule[0] for rule in source.drop]
        names = [*source.time, *ends, source.count, source.count_back, source.id, *filtered]
        names += [*source.arrival_time, source.duration, *source.fill_down]
        return {name: source.aliases.get(name, ()) for name in names if name}

    @property
    def key(self) -> str:
        """Return a hash of these settings, kept with a file's sums. A new formula would outdate them all."""
        reading = self.source.model_dump(exclude=NOT_IN_A_TALLY, exclude_defaults=True)
        if self.zoning:
            reading["zoning"] = self.zoning.key
        hours = self.bucket_minutes // 60 if self.bucket_minutes % 60 == 0 else self.bucket_minutes / 60
        return fingerprint(self.reader, reading, self.columns, self.hours, hours, self.clip, self.array_start)

    def compatible(self) -> list["Recipe"]:
        """List this recipe's variants, with older readers or finer buckets, whose sums can still be used."""
        lengths = {period.minutes for period in PERIODS.values() if self.bucket_minutes % period.minutes == 0}
        readers = range(1, self.reader + 1)
        return [replace(self, reader=each, bucket_minutes=minutes) for each in readers for minutes in lengths]

"""All that a file's tally depends on. Places, days and the span are chosen later, so can change freely."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dmfm.ingest.formats.columns import Wanted
from dmfm.ingest.tally import EARLIEST, LATEST
from dmfm.runtime.files import fingerprint
from dmfm.study.keys import Source, Study, as_tuple
from dmfm.time.periods import PERIODS, Span, Times

OUTSIDE, NO_FIX = -1, -2  # in place of a place's code

READER_VERSION = 2  # raise it when a fix changes what a file aggregates to
NOT_IN_A_TALLY = {
    "files",
    "url",
    "aliases",
    "clip",
    "max_unreadable",
    "max_unpacked_gb",
    "sha256",
    "headers",
    "zones",
    "zone_id",
    "grid",
    "stations",
    "station_columns",
    "retries",
    "timeout",
}


class Zoning(Protocol):
    @property
    def key(self) -> str:
        """It changes if any point's place might."""

    def placer(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A function from longitudes and latitudes to codes."""

    def label(self, code: int) -> str: ...


@dataclass(frozen=True)
class Recipe:
    source: Source
    hours: tuple[int, int]
    step: int  # minutes in each step of the tally
    span: Span | None  # the time that the file is named for
    array_start: np.datetime64 | None  # the first period of an array that has no times
    zoning: Zoning | None = None  # for rows with coordinates
    reader: int = READER_VERSION

    @classmethod
    def of(cls, study: Study, span: Span | None, zoning: Zoning | None = None) -> "Recipe":
        source, series = study.source, study.series
        start = span[0] if span else np.datetime64(series.start) if series.start and not source.time else None
        return cls(
            source,
            series.hours,
            series.calendar.period.minutes,
            span,
            start,
            zoning if source.has_coordinates else None,
        )

    @property
    def clip(self) -> Span:
        """Rows outside it are dropped."""
        return self.span if self.span and self.source.clip else (EARLIEST, LATEST)

    def floor(self, times: Times) -> Times:
        """The start of the step that holds each time."""
        return times.astype(f"M8[{self.step}m]").astype("M8[s]")

    @property
    def columns(self) -> Wanted:
        source = self.source
        names = [
            *source.time,
            *(column for end in (source.origin, source.destination) for column in as_tuple(end)),
            source.count,
            source.count_back,
            source.id,
            *(rule[0] for rule in source.drop),
        ]
        return {name: source.aliases.get(name, ()) for name in names if name}

    @property
    def key(self) -> str:
        """Stored tallies hold these keys, so a recipe must keep the one that it has."""
        reading = self.source.model_dump(exclude=NOT_IN_A_TALLY, exclude_defaults=True)
        if self.zoning:
            reading["zoning"] = self.zoning.key
        hours = self.step // 60 if self.step % 60 == 0 else self.step / 60
        return fingerprint(self.reader, reading, self.columns, self.hours, hours, self.clip, self.array_start)

    def stand_ins(self) -> list["Recipe"]:
        """Those whose tallies will do if the file is gone: by an earlier reader, or in finer steps."""
        steps = {period.minutes for period in PERIODS.values() if self.step % period.minutes == 0}
        return [
            replace(self, reader=reader, step=step) for reader in range(1, self.reader + 1) for step in steps
        ]

"""A study's input files once they are fetched and tallied, and the days lost to those that cannot be read."""

import time
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.ingest.assemble.ending import WriteTime
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.provenance import Input
from dmfm.sources.downloads import File, TallyReceipt
from dmfm.sources.listing import Listing
from dmfm.study.keys import SeriesSettings
from dmfm.time.calendar import Calendar
from dmfm.time.periods import DAILY, DAY, SECOND, Times

NO_DAYS = np.array([], "M8[s]")


class UnreadableFile(NamedTuple):
    error: str
    days: Times  # of its earlier tally if it has one; otherwise the days that it should have covered
    has_earlier_tally: bool
    is_declared: bool  # whether the study already lists those days under `missing`


@dataclass(frozen=True, repr=False, kw_only=True)
class Inputs:
    """A study's input files once fetched and summed: where the sums are stored, and which files failed."""

    listing: Listing = field(default_factory=lambda: Listing([]))
    files: list[File] = field(default_factory=list)  # those of the listing that have a tally
    receipts: list[TallyReceipt] = field(default_factory=list)  # one for each of `files`
    tallies: list[Path] = field(default_factory=list)  # likewise
    failures: dict[str, str] = field(default_factory=dict)  # the error of each file that cannot be read
    vanished: dict[str, Path] = field(default_factory=dict)  # the tallies of files that are no longer there
    by_older_reader: list[str] = field(default_factory=list)  # files read before times in UTC were converted
    pooling: dict[str, str] | None = None  # the map zone of each station, if stations are pooled
    regressors_failure: str | None = None  # why the regressors could not be fetched again

    @property
    def records(self) -> list[Input]:
        return [Input(r.name, r.location, r.checksum, r.replaced, r.version.size) for r in self.receipts]

    def written(self, timezone: str | None) -> WriteTime:
        """Return when the newest input file was written or fetched, in `timezone` or else in UTC."""
        now = time.time()
        moment = min(max((receipt.written or now for receipt in self.receipts), default=now), now)
        local = datetime.fromtimestamp(moment, ZoneInfo(timezone or "UTC")).replace(tzinfo=None)
        return WriteTime(np.datetime64(local, "s"), is_local=bool(timezone))

    def unreadable_files(self, tallies: Tallies, settings: SeriesSettings) -> list[UnreadableFile]:
        days = dict.fromkeys((file.name for file in self.files), NO_DAYS)
        for table in tallies if self.failures else ():
            name = self.files[table.file].name
            days[name] = np.union1d(days[name], DAILY.floor(table.tally.starts))
        found = []
        for file in (file for file in self.listing.files if file.name in self.failures):
            has_tally = file.name in days
            own = days[file.name] if has_tally else self._expected_days(file, days, settings.calendar.daily)
            is_declared = all(map(settings.is_missing, own[-1:] if has_tally else own))
            found.append(UnreadableFile(self.failures[file.name], own, has_tally, is_declared))
        return found

    def _expected_days(self, file: File, days: dict[str, Times], calendar: Calendar) -> Times:
        """Guess the days that an unreadable file covers, from its name or from the files on either side."""
        if file.span:
            return calendar.between(file.span[0], file.span[1] - SECOND)
        files, position = self.listing.files, self.listing.files.index(file)
        before = [days[other.name] for other in files[:position] if len(days.get(other.name, ()))]
        after = [days[other.name] for other in files[position + 1 :] if len(days.get(other.name, ()))]
        if before and after:
            return calendar.between(before[-1][-1] + DAY, after[0][0] - DAY)
        if before:
            return calendar.after(before[-1][-1], 1)
        return after[0][:1] - DAY if after else NO_DAYS

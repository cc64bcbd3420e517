"""Files that cannot be read, in a run that goes on without them. Their days are gaps, never zeros."""

from typing import NamedTuple

import numpy as np

from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.tally import LATEST
from dmfm.pipeline.ingest import Inputs
from dmfm.sources.receipts import File
from dmfm.study.keys import Gap, Study
from dmfm.time.periods import DAILY, DAY, SECOND, Times


class Broken(NamedTuple):
    message: str
    gap: Gap | None  # the days that it leaves without rows
    until: np.datetime64 | None  # the last day that it touches; None if the study has that as missing


def broken_files(study: Study, inputs: Inputs, tallies: Tallies) -> list[Broken]:
    if not inputs.failures:
        return []
    days: dict[str, Times] = {file.name: np.array([], "M8[s]") for file in inputs.files}
    for part in tallies:
        name = inputs.files[part.file].name
        days[name] = np.union1d(days[name], DAILY.floor(part.tally.starts))
    files = inputs.listing.files
    return [
        _kept(inputs.failures[file.name], days[file.name], study)
        if file.name in days
        else _set_aside(inputs.failures[file.name], _days_of(file, files, days, study), study)
        for file in files
        if file.name in inputs.failures
    ]


def _kept(failure: str, days: Times, study: Study) -> Broken:
    is_excused = not len(days) or study.series.is_missing(days[-1])
    return Broken(
        f"{failure}. Its earlier content stands until it is mended", None, None if is_excused else days[-1]
    )


def _set_aside(failure: str, days: Times, study: Study) -> Broken:
    if not len(days):  # the files beside it leave no room, so it shares their days
        return Broken(f"{failure}. It is left out until it is mended or removed", None, LATEST)
    first, last = DAILY.labels(days[[0, -1]])
    dates = first if first == last else f"{first} to {last}"
    message = f"{failure}. It is left out: mend it, or list {dates} under missing in [series]"
    is_excused = all(map(study.series.is_missing, days))
    return Broken(
        message, Gap.model_validate({"start": first, "end": last}), None if is_excused else days[-1]
    )


def _days_of(file: File, files: list[File], days: dict[str, Times], study: Study) -> Times:
    """Those that it is named for; else those between the rows of the files on either side of it."""
    calendar = study.series.calendar.daily
    if file.span:
        return calendar.between(file.span[0], file.span[1] - SECOND)
    place = files.index(file)
    before, after = (
        [days[f.name] for f in side if len(days.get(f.name, ()))]
        for side in (files[:place], files[place + 1 :])
    )
    if before and after:
        return calendar.between(before[-1][-1] + DAY, after[0][0] - DAY)
    if before:
        return calendar.after(before[-1][-1], 1)
    return after[0][:1] - DAY if after else np.array([], "M8[s]")

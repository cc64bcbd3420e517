"""Files that the study's patterns matched in an earlier run, and that are gone."""

import numpy as np

from dmfm.errors import InputError, some
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.ingest.tally import load_tally
from dmfm.pipeline.ingest import Inputs
from dmfm.pipeline.run import Run
from dmfm.sources.patterns import matches, patterns_of
from dmfm.time.periods import DAILY


def vanished_files(run: Run, inputs: Inputs) -> list[str]:
    """Not those that were only renamed."""
    patterns = patterns_of(run.study, run.access.source)
    names, contents = {file.name for file in inputs.listing.files}, {r.checksum for r in inputs.receipts}
    return [
        receipt.name
        for receipt in (run.store.tallies.all() if patterns else [])
        if receipt.name not in names
        and receipt.checksum not in contents
        and receipt.replaced == bool(run.access.source)
        and any(matches(receipt.name, pattern.names) for pattern in patterns)
    ]


def refuse_holes(run: Run, name: str, timeline: Timeline) -> None:
    """Stop if days that only this file had rows for would now count as zero."""
    tables = load_tally(run.store.tallies.path(name)).tables
    days = np.unique(DAILY.floor(np.concatenate([min(t.readings.items())[1].starts for t in tables])))
    inside = (days >= DAILY.floor(timeline.times[:1])) & (
        days < timeline.calendar.period.end(timeline.times[-1:])
    )
    days = np.setdiff1d(days[inside & timeline.calendar.is_open(days)], DAILY.floor(timeline.buckets.starts))
    holes = np.array([day for day in days if not run.study.series.is_missing(day)])
    if len(holes):
        raise InputError(
            f"{name} has vanished, and no other file has rows for {some(DAILY.labels(holes), most=3)}. A "
            "missing file is never counted as zeros: put it back, or list its dates under missing in "
            "[series]"
        )

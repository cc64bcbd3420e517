"""Whether an open-ended source is later than it usually is."""

from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime

import numpy as np

from dmfm.panel import Panel
from dmfm.pipeline.ingest import Inputs
from dmfm.publish.issued import IssuedForecast
from dmfm.sources.receipts import TallyReceipt
from dmfm.time.periods import DAY, SECOND, Times

LATE_BY = 3  # of the source's own periods
RECENT = 12  # arrivals that say what is usual


def lateness(panel: Panel, inputs: Inputs, issues: Sequence[IssuedForecast]) -> list[str]:
    """Times are compared across zones, but the error is the same in the usual delay and in today's."""
    ends = np.array(panel.provenance.file_ends, "M8[s]")
    if panel.times is None or np.isnat(ends).all():
        return []
    end, own_period = np.nanmax(ends), _own_period(panel, inputs, ends[~np.isnat(ends)])
    delays = _file_delays(ends, inputs.receipts, own_period) or _issue_delays(panel, issues)
    usual = max(np.median(delays[-RECENT:]), 0 * DAY) if delays else 0 * DAY
    waited = np.datetime64("now") - (end + own_period)
    if waited <= usual + LATE_BY * own_period:
        return []
    return [
        f"{inputs.listing.awaited or 'newer data'} is overdue: it is {(waited - usual) / DAY:,.0f} days "
        f"later than usual, and the rows end on {(end - SECOND).astype('M8[D]')}. The source may have "
        "stopped or moved"
    ]


def _own_period(panel: Panel, inputs: Inputs, ends: Times) -> np.timedelta64:
    """How much comes at once: what a file holds, unless the newest is one that grows."""
    least, span = max(panel.calendar.period.length, DAY), inputs.files[-1].span
    if span:
        is_growing = span[1] - ends.max() > max(3 * DAY, (span[1] - span[0]) / 10)
        return least if is_growing else max(span[1] - span[0], least)
    steps = np.diff(np.unique(ends))
    return max(np.median(steps[-RECENT:]), least) if len(steps) > 1 else least


def _file_delays(
    ends: Times, receipts: Sequence[TallyReceipt], own_period: np.timedelta64
) -> list[np.timedelta64]:
    """Files that were all copied at one time say nothing of when they came."""
    known = ~np.isnat(ends)
    arrivals = np.array([_arrival(receipt) for receipt in receipts], "M8[s]")[known]
    came_alone = np.diff(arrivals, prepend=arrivals[0]) >= own_period / 2
    return list((arrivals - ends[known])[came_alone])


def _arrival(receipt: TallyReceipt) -> int:
    with suppress(ValueError):
        return int(parsedate_to_datetime(receipt.version.modified or "").timestamp())
    return int(receipt.written or 0)


def _issue_delays(panel: Panel, issues: Sequence[IssuedForecast]) -> list[np.timedelta64]:
    """How long after its data each earlier forecast was first issued."""
    firsts = {issue.metadata.cutoff_time: issue.metadata.issued_at for issue in reversed(issues)}
    return [
        np.datetime64(issued_at.replace(tzinfo=None), "s") - panel.calendar.period.end(np.array([cutoff]))[0]
        for cutoff, issued_at in sorted(firsts.items())
        if isinstance(cutoff, np.datetime64) and cutoff < panel.stamps[-1]
    ]

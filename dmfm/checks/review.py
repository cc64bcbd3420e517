"""Judge the recent periods in order, and decide which faults hold the forecast and which are set aside.

Each day, or longer period, is compared with the trusted ones before it. One with a fault is not trusted, so a
fault never becomes the standard. A fault in the newest period holds the forecast. Once good rows follow, it
warns, and its periods are gaps in what the forecast sees.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dmfm.arrays import Mask
from dmfm.checks.finding import Finding, Kind
from dmfm.checks.freshness import Dataset
from dmfm.checks.judged import BASELINE, ENOUGH, LEAST_BASELINE, JudgedPeriod, RecentSeries, judged_by
from dmfm.publish.status import Status
from dmfm.series.panel import since_period
from dmfm.time.periods import DAILY, SECOND

JUDGED_DAYS, JUDGED_PERIODS = 35, 3  # at least; so are all since the last forecast, and since any fault
THIN = 3 * ENOUGH  # the trips that a last day must have to be judged, if it has only begun
CUT_OFF = "cut_off_file"


class Span(NamedTuple):
    first: int  # the positions of its first and last day
    last: int
    finding: Finding


class Review(NamedTuple):
    findings: list[Finding]
    set_aside: Mask  # for each period


class Reviewer:
    """Checks a series' recent days in order for bad data. A "day" is a whole period if that is longer."""

    def __init__(self, dataset: Dataset, status: Status) -> None:
        panel = self._panel = dataset.judged
        self._activity, self._settings, self._status = dataset.activity, dataset.study.checks, status
        self._period = judged_by(panel)
        stamps = panel.stamps if panel.times is None else self._period.floor(panel.times)
        self._starts, self._day_of = np.unique(stamps, return_inverse=True)
        self._is_known = ~panel.is_gap
        self._is_accepted = np.bincount(self._day_of, dataset.is_accepted) > 0

    def review(self, findings: Sequence[Finding], find: Callable[[JudgedPeriod], list[Finding]]) -> Review:
        """Run the checks `find` on each recent day; return all findings and a mask of periods to ignore."""
        faults = [self._as_span(each) for each in findings if self._is_fault(each)]
        faults = [span for span in faults if not self._is_accepted[span.first : span.last + 1].all()]
        is_faulty = np.zeros(len(self._starts), bool)
        for span in faults:
            is_faulty[span.first : span.last + 1] = True
        spans, set_aside = faults + self._judge(find, is_faulty), np.zeros(len(self._starts), bool)
        reviewed = [
            replace(each, severity="warn", kind="") if each.kind == "fault" else each
            for each in findings
            if not self._is_fault(each)
        ]
        for span in spans:
            reviewed.append(finding := self._explained(span))
            set_aside[span.first : span.last + 1] |= finding.kind == "fault" and finding.severity == "warn"
        return Review(reviewed, (set_aside & ~self._is_accepted)[self._day_of])

    def _judge(self, find: Callable[[JudgedPeriod], list[Finding]], is_faulty: Mask) -> list[Span]:
        """Run `find` on each recent day that is not yet `is_faulty`; return the findings with their days."""
        offset = int(np.searchsorted(self._day_of, self._first_judged - 2 * BASELINE))
        record = np.bincount(self._day_of, self._activity.trips * self._is_known)[: self._first_judged].max(
            initial=0
        )
        series = RecentSeries(since_period(self._panel, offset), self._activity.since(offset), record)
        if series.panel.counts.has_negatives:  # these are not counts
            return []
        trusted, accepted, found = list[np.ndarray](), set[str](), list[tuple[int, Finding]]()
        kinds: set[Kind] = set()
        for day in range(self._day_of[offset], self._newest + 1):
            periods = np.flatnonzero((self._day_of[offset:] == day) & self._is_known[offset:])
            if is_faulty[day] or not len(periods):
                continue
            period = JudgedPeriod(series, periods, trusted[-BASELINE:], kinds)
            own = find(period) if day >= self._first_judged and len(period.earlier) >= LEAST_BASELINE else []
            accepted = {each.code for each in own if self._is_accepted[day] or each.code in accepted}
            own = [each for each in own if each.code not in accepted]
            found += [(day, each) for each in own]
            kinds = {each.kind for each in own if self._is_fault(each) or each.kind == "doubt"}
            if not kinds:
                trusted.append(periods)
        return self._joined(found)

    def _joined(self, found: list[tuple[int, Finding]]) -> list[Span]:
        """Merge (day, finding) pairs from one check on consecutive days into spans, with the last message."""
        spans: list[Span] = []
        for _, own in groupby(sorted(found, key=lambda pair: pair[1].code), lambda pair: pair[1].code):
            start = len(spans)
            for day, finding in own:
                is_next = len(spans) > start and not self._is_reported[spans[-1].last + 1 : day].any()
                first = spans.pop().first if is_next and finding.kind != "history" else day
                spans.append(Span(first, day, finding))
        return [span._replace(finding=self._dated(span)) for span in spans]

    def _dated(self, span: Span) -> Finding:
        labels = [self._labels[span.first], self._labels[span.last]]
        message = f"{' to '.join(dict.fromkeys(labels))}: {span.finding.message}"
        return replace(span.finding, message=message, periods=labels)

    def _explained(self, span: Span) -> Finding:
        """Return the span's finding with its severity set (hold or warn) and advice added to its message."""
        finding, accept = span.finding, self._how_to_accept(span)
        if finding.kind == "history":
            return finding
        if not self._is_fault(finding):
            is_over = span.last <= self._newest - JUDGED_PERIODS
            kind: Kind = "history" if is_over else "doubt" if finding.kind == "doubt" else ""
            return replace(finding, message=f"{finding.message}{accept}", severity="warn", kind=kind)
        # One day that ends early may be a storm's. A second, which has been set aside as unfinished, is not.
        is_once = span.first == span.last and not self._panel.provenance.incomplete_period
        if span.last >= self._newest and not (finding.code == CUT_OFF and is_once):
            remedy = "Mend the rows, or list their dates under missing in [series]"
            return replace(finding, message=f"{finding.message}. {remedy}{accept}", severity="hold")
        remedy = "The forecast takes them as gaps until they are mended, or listed under missing in [series]"
        return replace(finding, message=f"{finding.message}. {remedy}{accept}", severity="warn")

    def _how_to_accept(self, span: Span) -> str:
        if self._panel.times is None:
            return ""
        first, last = self._starts[span.first], self._period.end(self._starts[[span.last]])[0] - SECOND
        start, end = DAILY.labels(np.array([first, last]))
        dates = start if start == end else f"{{ start = {start}, end = {end} }}"
        return f". If the rows are right, write accept = [{dates}] in [checks]"

    def _is_fault(self, finding: Finding) -> bool:
        """Say whether the finding reports wrong rows, and the study has not turned its check down or off."""
        return finding.kind == "fault" and self._settings.by_code.get(finding.code, "hold") == "hold"

    def _as_span(self, finding: Finding) -> Span:
        return Span(self._day_named(finding.periods[0]), self._day_named(finding.periods[-1]), finding)

    def _day_named(self, label: str) -> int:
        """Return the position of the day with this label, or else of the nearest to its date."""
        if label in self._labels:
            return self._labels.index(label)
        try:
            return max(int(np.searchsorted(self._starts, np.datetime64(label, "s"), "right")) - 1, 0)
        except (ValueError, TypeError):  # a label of another kind of period, from before the study was edited
            return len(self._starts) - 1

    @cached_property
    def _labels(self) -> list[str]:
        return (
            list(map(str, self._starts)) if self._panel.times is None else self._period.labels(self._starts)
        )

    @cached_property
    def _is_reported(self) -> Mask:
        return np.bincount(self._day_of, self._is_known) > 0

    @cached_property
    def _newest(self) -> int:
        """The index of the last day to check: the last with data, unless it has only begun and is thin."""
        last, *earlier = np.flatnonzero(self._is_reported)[:-3:-1].tolist() or [0]
        periods, calendar = (self._day_of == last) & self._is_known, self._panel.calendar
        has_begun = calendar.period.is_intraday and periods.sum() < calendar.usual_horizon
        return earlier[0] if earlier and has_begun and self._activity.trips[periods].sum() < THIN else last

    @cached_property
    def _first_judged(self) -> int:
        """The index of the first day to check, early enough to cover all that the last run left open."""
        usual = JUDGED_PERIODS if self._period.spans_days or self._panel.times is None else JUDGED_DAYS
        firsts = [self._newest + 1 - usual]
        if self._status.forecast:
            firsts.append(self._day_named(self._status.forecast.cutoff))
        for finding in self._status.findings:
            if finding.kind == "fault":
                firsts.append(self._as_span(finding).first)
            elif finding.kind == "doubt":
                firsts.append(max(self._as_span(finding).first, self._newest - BASELINE))
        return max(min(firsts), 0)

"""Every check, by its code. docs/checks.md describes each, and the codes never change.

A check reads an `Assembly` (the series and the files behind it), a `JudgedPeriod` (a recent day and those
before it), a `Dataset` (the stored series, on every run), or a `Candidate` (a forecast that is not yet
published).
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmfm.checks import (
    files,
    forecasts,
    freshness,
    outages,
    overlaps,
    patterns,
    periods,
    places,
    revisions,
    rows,
)
from dmfm.checks.finding import EARLIER_RELEASE, Finding
from dmfm.checks.forecasts import Candidate
from dmfm.checks.freshness import Dataset
from dmfm.checks.judged import JudgedPeriod
from dmfm.checks.review import Reviewer
from dmfm.errors import require_choice
from dmfm.ingest.assemble.series import Assembly, described_panel
from dmfm.publish.status import Status
from dmfm.runtime.files import fingerprint
from dmfm.runtime.parallel import one_blas_thread
from dmfm.series.counts import changed
from dmfm.series.panel import Panel
from dmfm.series.seasons import seasons_off_in
from dmfm.study.keys import CheckSettings

# These are noticed while a file or a DataFrame is open, and stored with its counts until the checks run.
READER_CODES = (
    *("encoding", "skipped_table", "joined_lists", "short_rows"),
    *("merge_conflict", "utc_times", EARLIER_RELEASE),
)
FRAME_CODES = ("negative_counts", "repeated_rows")
DOUBT_CODES = (
    "sum_places",
    "sum_gaps",
    "few_errors",
    "new_events",
    "event_places",
    "regressor_range",
    "stock",
)


class Check(NamedTuple):
    reads: type  # the type of its argument, which also says at which stage of a run it is called
    find: Callable[[Any], Iterable[Finding]]


CHECKS = {
    "unreadable_file": Check(Assembly, files.unreadable_files),
    **{code: Check(Assembly, partial(files.reader_notes, code)) for code in READER_CODES + FRAME_CODES},
    "first_page": Check(Assembly, files.first_pages),
    "decimal_mark": Check(Assembly, rows.decimal_mark),
    "reused_ids": Check(Assembly, rows.reused_ids),
    "unreadable_rows": Check(Assembly, rows.unreadable_rows),
    "dropped_rows": Check(Assembly, rows.dropped_rows),
    "arrival_times": Check(Assembly, rows.arrival_times),
    "unused_rule": Check(Assembly, rows.unused_rules),
    "time_zones": Check(Assembly, rows.time_zones),
    "stray_dates": Check(Assembly, rows.stray_dates),
    "unfinished_period": Check(Assembly, rows.unfinished_period),
    "partial_first_period": Check(Assembly, rows.partial_first_period),
    "absent_places": Check(Assembly, places.absent_places),
    "renamed_places": Check(Assembly, places.renamed_places),
    "similar_places": Check(Assembly, places.similar_places),
    "total_places": Check(Assembly, places.total_places),
    "empty_file": Check(Assembly, files.empty_files),
    "undated_rows": Check(Assembly, files.undated_rows),
    "misfiled_rows": Check(Assembly, files.misfiled_rows),
    "overlapping_files": Check(Assembly, overlaps.overlapping_files),
    "empty_periods": Check(Assembly, rows.empty_periods),
    "identical_files": Check(Assembly, files.identical_files),
    "vanished_file": Check(Assembly, files.vanished_files),
    "blank_values": Check(JudgedPeriod, periods.blank_values),
    "cut_off_file": Check(JudgedPeriod, periods.cut_off_day),
    "doubled_rows": Check(JudgedPeriod, periods.doubled_rows),
    "copied_period": Check(JudgedPeriod, periods.copied_period),
    "spike": Check(JudgedPeriod, periods.spike),
    "unknown_places": Check(JudgedPeriod, periods.replaced_places),
    "new_places": Check(JudgedPeriod, periods.new_places),
    "silent_places": Check(JudgedPeriod, periods.silent_places),
    "pattern": Check(JudgedPeriod, patterns.pattern),
    "missing_rows": Check(Dataset, outages.missing_rows),
    "stopped_places": Check(Dataset, outages.stopped_places),
    "off_season": Check(Dataset, freshness.off_season),
    "late_rows": Check(Dataset, revisions.late_rows),
    "restated": Check(Dataset, revisions.restated),
    "stale_file": Check(Dataset, freshness.stale_files),
    "stale_regressors": Check(Dataset, freshness.stale_regressors),
    "past_regressors": Check(Dataset, freshness.past_regressors),
    "unnamed_places": Check(Dataset, freshness.unnamed_places),
    "late_source": Check(Dataset, freshness.late_source),
    "old_data": Check(Dataset, freshness.old_data),
    "earlier_cutoff": Check(Candidate, forecasts.earlier_cutoff),
    "explosion": Check(Candidate, forecasts.explosion),
    "future_regressors": Check(Candidate, forecasts.future_regressors),
    **{code: Check(Candidate, partial(forecasts.doubts_with, code)) for code in DOUBT_CODES},
    "drift": Check(Candidate, forecasts.drift),
    "volume": Check(Candidate, forecasts.volume),
    "top_places": Check(Candidate, forecasts.top_places),
}


def run_checks(evidence: object) -> list[Finding]:
    """Run every check that reads this type of evidence."""
    due = {code: check for code, check in CHECKS.items() if isinstance(evidence, check.reads)}
    return [replace(finding, code=code) for code, check in due.items() for finding in check.find(evidence)]


def checked(dataset: Dataset, status: Status) -> Dataset:
    """Add the dataset's findings, and the periods that are set aside. `status` is the last run's."""
    panel = dataset.panel
    dataset = replace(dataset, seasons=seasons_off_in(dataset.settled, dataset.closures))
    outage = outages.outages(dataset)
    with one_blas_thread():
        reviewer = Reviewer(replace(dataset, set_aside=outage), status)
        findings, faulty = reviewer.review(panel.provenance.findings, run_checks)
    dataset = replace(dataset, set_aside=outage | faulty)
    findings = apply_settings(findings + run_checks(dataset), dataset.study.checks)
    (last,) = dataset.labels(np.array([len(panel.counts) - 1]))
    news = [
        each for each in findings if each.severity == "hold" or status.said.get(_said_as(each), last) == last
    ]
    return replace(
        dataset, panel=changed(panel, provenance=replace(panel.provenance, findings=findings)), findings=news
    )


def checked_panel(assembly: Assembly) -> Panel:
    """Return a new panel with the findings that a first run would have."""
    panel = described_panel(assembly, run_checks(assembly))
    return checked(
        Dataset(study=assembly.study, panel=panel, activity=assembly.activity), Status(state="none")
    ).panel


def history_said(dataset: Dataset, status: Status) -> dict[str, str]:
    """Return, for each finding that is said only once, the series' last period when that was."""
    history = (_said_as(each) for each in dataset.panel.provenance.findings if each.kind == "history")
    return {key: status.said.get(key, str(status.last_period)) for key in history}


def _said_as(finding: Finding) -> str:
    return fingerprint(finding.code, finding.message)


def validate_settings(settings: CheckSettings) -> None:
    """Refuse a key of [checks] that is no check's code, or a value other than hold, warn and off."""
    for code, setting in settings.by_code.items():
        require_choice("key in [checks]", code, [*CheckSettings.model_fields, *CHECKS])
        require_choice(f"setting for {code} in [checks]", setting, ("hold", "warn", "off"))


def apply_settings(findings: Iterable[Finding], settings: CheckSettings) -> list[Finding]:
    """Give each finding the severity that the study sets for its code, and drop those that it turns off."""
    chosen = ((finding, settings.by_code.get(finding.code, finding.severity)) for finding in findings)
    return [replace(finding, severity=setting) for finding, setting in chosen if setting != "off"]

"""Every check, by its code. docs/checks.md describes each, and the codes never change.

A check reads an `Assembly` (the series and the files behind it), a `Dataset` (the stored series, on every
run), or a `Candidate` (a forecast that is not yet published).
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from dmfm.checks import files, forecasts, freshness, overlaps, places, rows
from dmfm.checks.finding import EARLIER_RELEASE, Finding
from dmfm.checks.forecasts import Candidate
from dmfm.checks.freshness import Dataset
from dmfm.errors import require_choice
from dmfm.ingest.assemble.series import Assembly
from dmfm.study.keys import CheckSettings

# These are noticed while a file or a DataFrame is open, and stored with its counts until the checks run.
READER_CODES = ("encoding", "skipped_table", "short_rows", "merge_conflict", "utc_times", EARLIER_RELEASE)
FRAME_CODES = ("negative_counts", "repeated_rows")


class Check(NamedTuple):
    reads: type  # the type of its argument, which also says at which stage of a run it is called
    find: Callable[[Any], Iterable[Finding]]


CHECKS = {
    "unreadable_file": Check(Assembly, files.unreadable_files),
    **{code: Check(Assembly, partial(files.reader_notes, code)) for code in READER_CODES + FRAME_CODES},
    "decimal_mark": Check(Assembly, rows.decimal_mark),
    "reused_ids": Check(Assembly, rows.reused_ids),
    "unreadable_rows": Check(Assembly, rows.unreadable_rows),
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
    "blank_values": Check(Assembly, rows.blank_values),
    "unknown_places": Check(Assembly, places.unknown_places),
    "silent_places": Check(Assembly, places.silent_places),
    "cut_off_file": Check(Assembly, files.cut_off_files),
    "missing_rows": Check(Assembly, rows.missing_rows),
    "overlapping_files": Check(Assembly, overlaps.overlapping_files),
    "empty_periods": Check(Assembly, rows.empty_periods),
    "identical_files": Check(Assembly, files.identical_files),
    "vanished_file": Check(Assembly, files.vanished_files),
    "stale_file": Check(Dataset, freshness.stale_files),
    "stale_regressors": Check(Dataset, freshness.stale_regressors),
    "past_regressors": Check(Dataset, freshness.past_regressors),
    "unnamed_places": Check(Dataset, freshness.unnamed_places),
    "late_source": Check(Dataset, freshness.late_source),
    "old_data": Check(Dataset, freshness.old_data),
    "explosion": Check(Candidate, forecasts.explosion),
    "future_regressors": Check(Candidate, forecasts.future_regressors),
    "drift": Check(Candidate, forecasts.drift),
    "volume": Check(Candidate, forecasts.volume),
    "top_places": Check(Candidate, forecasts.top_places),
}


def run_checks(evidence: object) -> list[Finding]:
    """Run every check that reads this type of evidence."""
    due = {code: check for code, check in CHECKS.items() if isinstance(evidence, check.reads)}
    return [replace(finding, code=code) for code, check in due.items() for finding in check.find(evidence)]


def validate_settings(settings: CheckSettings) -> None:
    for code, setting in settings.by_code.items():
        require_choice("key in [checks]", code, [*CheckSettings.model_fields, *CHECKS])
        require_choice(f"setting for {code} in [checks]", setting, ("hold", "warn", "off"))


def apply_settings(findings: Iterable[Finding], settings: CheckSettings) -> list[Finding]:
    """Give each finding the severity that the study sets for its code, and drop those that it turns off."""
    chosen = ((finding, settings.by_code.get(finding.code, finding.severity)) for finding in findings)
    return [replace(finding, severity=setting) for finding, setting in chosen if setting != "off"]

"""What the page says of holds and warnings. A hold is put on the page as it stands, which needs no study."""

import re
from collections.abc import Iterable
from html import escape
from pathlib import Path

from dmfm.checks.finding import Finding, holds
from dmfm.publish.status import Status
from dmfm.report.page.display import moment_name

PAGE = "index.html"
START, END = "<!-- notice -->", "<!-- end of notice -->"

# What each check means to a reader, who may not be the one who runs the study.
NEED_ACTION = {
    "The last run failed": "error model_failure",
    "The forecast is from older data or settings": "stale_forecast",
    "The newest data has not come in": "late_source old_data stale_file earlier_cutoff",
    "Some of the data is missing": "unreadable_file cut_off_file undated_rows empty_file vanished_file "
    "first_page blank_values unreadable_rows dropped_rows missing_rows short_rows",
    "Some trips may be counted twice": "overlapping_files identical_files merge_conflict doubled_rows "
    "copied_period total_places repeated_rows joined_lists",
    "The counts look unlike any before": "spike pattern negative_counts",
    "Some places have gone quiet or changed their ids": "silent_places stopped_places unknown_places",
    "What is known ahead, such as the weather, is missing or old": "future_regressors stale_regressors",
    "The forecast may be further off than usual": "drift explosion",
    "The study names places that the data lacks": "absent_places sum_places event_places",
    "Some docks are unknown, or their counts are doubtful": "stock",
}
NEED_NONE = {
    "The data has gaps, which the forecast passes over": "empty_periods off_season sum_gaps past_regressors",
    "A few rows at the data's edges are left out": "unfinished_period partial_first_period stray_dates",
    "Past counts have been corrected": "late_rows restated",
    "The latest counts are unusual": "volume",
    "The places have changed": "new_places renamed_places top_places unnamed_places",
    "There is little history to go by": "few_errors new_events regressor_range",
}
OTHERWISE = "Check how the data was read"
TITLES = {code: title for title, codes in (NEED_ACTION | NEED_NONE).items() for code in codes.split()}


def by_title(findings: Iterable[Finding]) -> dict[str, list[Finding]]:
    groups: dict[str, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(TITLES.get(finding.code, OTHERWISE), []).append(finding)
    return groups


def needs_action(finding: Finding, last_period: str) -> bool:
    """Say whether a warning is about something that goes on, and that someone could put right."""
    is_over = finding.periods and not last_period.startswith(finding.periods[-1])
    return not is_over and finding.kind != "history" and TITLES.get(finding.code) not in NEED_NONE


def notice(status: Status) -> str:
    """Return the HTML that says why the last run did not publish. If it did, that has only its marks."""
    if not (reasons := holds(status.findings)):
        return START + END
    when = f", as of {moment_name(status.checked_at)}" if status.checked_at else ""
    stands = "Below is the last good one, unchanged." if status.forecast else ""
    lines = [f"<p><b>The forecast is held</b>{when}. {stands}</p>"]
    for title, findings in by_title(reasons).items():
        details = " ".join(f"{escape(each.message)} <code>{escape(each.code)}</code>" for each in findings)
        lines.append(f"<p><b>{escape(title)}:</b> {details}</p>")
    return f'{START}<div class="flag held" role="alert">{"".join(lines)}</div>{END}'


def write_with_notice(page: Path, status: Status, target: Path) -> None:
    """Copy a page to `target` with the notice of this status, and with no other change."""
    head, body, rest = page.read_text(encoding="utf-8").partition("<body>")
    rest = re.sub(f"(?s)^{START}.*?{END}", "", rest)  # the page of an earlier release has none
    target.write_text(head + body + notice(status) + rest, encoding="utf-8")

"""Publishing a forecast that has passed its checks: archive it, score the earlier ones, replace the files."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.notices import changed_places, unusual_volumes
from dmfm.evaluation.outlook import Outlook
from dmfm.evaluation.result import stored_scores
from dmfm.panel import Panel
from dmfm.pipeline.run import Run
from dmfm.publish import live
from dmfm.publish.issued import Facts, Issue, add_issue, grid_of, latest_of_each_cutoff, read_issues
from dmfm.publish.status import Standing, Status, timestamp, write_status
from dmfm.report.findings import Subject
from dmfm.report.forecasts import method_in, outlook_table, write_outlook
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.runtime.folders import staged
from dmfm.runtime.progress import warn
from dmfm.study import builtin


def publish_outlook(run: Run, subject: Subject, outlook: Outlook, key: str, status: Status) -> Status:
    """The issue is archived first, so that a kill can never lose one that was public."""
    folder, panel, table = run.report_folder, subject.panel, outlook_table(subject, outlook)
    issues, facts = read_issues(folder), _facts(panel, outlook)
    if not issues and not status.forecast:
        issues += _adopted(run, panel)
    if not issues or issues[-1].facts.digest != facts.digest:
        issues.append(add_issue(folder, table, facts))

    latest = latest_of_each_cutoff(issues, facts.grid)
    scores = live.score_issues(latest, panel, run.store.live_scores)
    promised = stored_scores(run.store.backtest).get(outlook.method, {})
    notices = live.drift(scores, promised.get("rmse_counts") or latest[0].facts.rehearsal_rmse)
    notices += _notices(
        run, panel, [issue.facts for issue in latest if issue.facts.cutoff_time < facts.cutoff_time]
    )

    standing = Standing(outlook.method, str(status.last_period), timestamp(issues[-1].facts.issued_at), key)
    status = replace(status, forecast=standing, warnings=status.warnings + warn(notices))
    with staged(folder) as stage:
        write_outlook(subject, outlook, table, stage)
        (stage / "live.csv").write_text(live.as_csv(live.live_table(scores, promised)), encoding="utf-8")
        write_status(status, stage)
    return status


def _notices(run: Run, panel: Panel, earlier: list[Facts]) -> list[str]:
    """On what has changed since the forecast from the cutoff before, so that a rerun says the same."""
    if run.study.argument in builtin.names():
        return []  # their days are fixed and known, so nothing in them is news
    notices = unusual_volumes(panel, earlier[-1].cutoff_time if earlier else None)
    if earlier and run.study.series.top:
        notices += changed_places(panel, earlier[-1].origins, earlier[-1].destinations)
    return notices


def _facts(panel: Panel, outlook: Outlook) -> Facts:
    arrays = [array_digest(array) for array in (outlook.times, outlook.mean, outlook.lower, outlook.upper)]
    return Facts(
        method=outlook.method,
        cutoff=len(panel.values) - 1 if panel.times is None else str(panel.times[-1]),
        issued_at=datetime.now(UTC),
        horizon=len(outlook.times),
        grid=grid_of(panel),
        digest=fingerprint(outlook.method, arrays, panel.origins, panel.destinations),
        origins=panel.origins,
        destinations=panel.destinations,
        rehearsal_rmse=outlook.rehearsal_rmse,
    )


def _adopted(run: Run, panel: Panel) -> list[Issue]:
    """The forecast that the first release left, which kept no archive."""
    path = run.report_folder / "forecast.parquet"
    try:
        table = pq.read_table(path)
    except (FileNotFoundError, pa.ArrowInvalid):
        return []
    dates = np.unique(table["ds"].to_numpy())
    if panel.times is None or dates.dtype.kind != "M" or not len(seen := panel.times[panel.times < dates[0]]):
        return []
    facts = Facts(
        method=method_in(table),
        cutoff=str(seen[-1]),
        issued_at=datetime.fromtimestamp(path.stat().st_mtime, UTC),
        horizon=len(dates),
        grid=grid_of(panel) if (panel.calendar.after(seen[-1], len(dates)) == dates).all() else "unknown",
        digest="",
        origins=table["origin"].unique().to_pylist(),
        destinations=table["destination"].unique().to_pylist(),
    )
    return [add_issue(run.report_folder, table, facts)]

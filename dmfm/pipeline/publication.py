"""Publishing a forecast that has passed its checks: archive it, score the earlier ones, replace the files."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.notices import changed_places, unusual_volumes
from dmfm.evaluation.ahead import ForecastResult
from dmfm.evaluation.result import stored_scores
from dmfm.panel import Panel
from dmfm.pipeline.run import Run
from dmfm.publish import live
from dmfm.publish.issued import (
    IssuedForecast,
    IssueMetadata,
    add_issue,
    grid_of,
    latest_of_each_cutoff,
    read_issues,
)
from dmfm.publish.status import PublishedForecast, Status, timestamp, write_status
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import forecast_table, method_in, write_forecast
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.runtime.folders import staged
from dmfm.runtime.progress import warn
from dmfm.study import builtin


def publish_forecast(
    run: Run, labelled: LabelledPanel, forecast: ForecastResult, key: str, status: Status
) -> Status:
    """The issue is archived first, so that a kill can never lose one that was public."""
    folder, panel, table = run.report_folder, labelled.panel, forecast_table(labelled, forecast)
    issues, metadata = read_issues(folder), _metadata(panel, forecast)
    if not issues and not status.forecast:
        issues += _adopted(run, panel)
    if not issues or issues[-1].metadata.digest != metadata.digest:
        issues.append(add_issue(folder, table, metadata))

    latest = latest_of_each_cutoff(issues, metadata.grid)
    scores = live.score_issues(latest, panel, run.store.live_scores)
    promised = stored_scores(run.store.backtest).get(forecast.method, {})
    notices = live.drift(scores, promised.get("rmse_counts") or latest[0].metadata.rehearsal_rmse)
    notices += _notices(
        run, panel, [issue.metadata for issue in latest if issue.metadata.cutoff_time < metadata.cutoff_time]
    )

    standing = PublishedForecast(
        forecast.method, str(status.last_period), timestamp(issues[-1].metadata.issued_at), key
    )
    status = replace(status, forecast=standing, warnings=status.warnings + warn(notices))
    with staged(folder) as stage:
        write_forecast(labelled, forecast, table, stage)
        (stage / "live.csv").write_text(live.as_csv(live.live_table(scores, promised)), encoding="utf-8")
        write_status(status, stage)
    return status


def _notices(run: Run, panel: Panel, earlier: list[IssueMetadata]) -> list[str]:
    """On what has changed since the forecast from the cutoff before, so that a rerun says the same."""
    if run.study.argument in builtin.names():
        return []  # their days are fixed and known, so nothing in them is news
    notices = unusual_volumes(panel, earlier[-1].cutoff_time if earlier else None)
    if earlier and run.study.series.top:
        notices += changed_places(panel, earlier[-1].origins, earlier[-1].destinations)
    return notices


def _metadata(panel: Panel, forecast: ForecastResult) -> IssueMetadata:
    arrays = [
        array_digest(array) for array in (forecast.times, forecast.mean, forecast.lower, forecast.upper)
    ]
    return IssueMetadata(
        method=forecast.method,
        cutoff=len(panel.values) - 1 if panel.times is None else str(panel.times[-1]),
        issued_at=datetime.now(UTC),
        horizon=len(forecast.times),
        grid=grid_of(panel),
        digest=fingerprint(forecast.method, arrays, panel.origins, panel.destinations),
        origins=panel.origins,
        destinations=panel.destinations,
        rehearsal_rmse=forecast.rehearsal_rmse,
    )


def _adopted(run: Run, panel: Panel) -> list[IssuedForecast]:
    """The forecast that the first release left, which kept no archive."""
    path = run.report_folder / "forecast.parquet"
    try:
        table = pq.read_table(path)
    except (FileNotFoundError, pa.ArrowInvalid):
        return []
    dates = np.unique(table["ds"].to_numpy())
    if panel.times is None or dates.dtype.kind != "M" or not len(seen := panel.times[panel.times < dates[0]]):
        return []
    metadata = IssueMetadata(
        method=method_in(table),
        cutoff=str(seen[-1]),
        issued_at=datetime.fromtimestamp(path.stat().st_mtime, UTC),
        horizon=len(dates),
        grid=grid_of(panel) if (panel.calendar.after(seen[-1], len(dates)) == dates).all() else "unknown",
        digest="",
        origins=table["origin"].unique().to_pylist(),
        destinations=table["destination"].unique().to_pylist(),
    )
    return [add_issue(run.report_folder, table, metadata)]

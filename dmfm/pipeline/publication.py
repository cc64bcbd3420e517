"""Scoring the forecasts that were published earlier, and publishing a new one."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.forecasts import Candidate
from dmfm.checks.freshness import Dataset
from dmfm.evaluation.result import stored_scores
from dmfm.forecast.sums import Sums
from dmfm.forecast.tables import ForecastTables
from dmfm.pipeline.run import Run
from dmfm.publish import live
from dmfm.publish.database import add_to_outbox
from dmfm.publish.issued import IssuedForecast, IssueMetadata, archive_forecast, grid_of, latest_per_cutoff
from dmfm.publish.status import PublishedForecast, Status, timestamp, write_status
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import (
    SUMS,
    SumTable,
    forecast_table,
    joined_sums,
    method_in,
    places_table,
    write_forecast,
)
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.runtime.folders import staged
from dmfm.series.panel import Panel


def candidate_for(
    run: Run, dataset: Dataset, forecast: ForecastTables, sums: dict[str, Sums], status: Status
) -> Candidate:
    """Score the earlier forecasts against the series as it is now, for the checks and for live.csv."""
    panel = dataset.panel
    issued = dataset.issued or ([] if status.forecast else _archive_first_release(run, panel))
    latest = latest_per_cutoff(issued, grid_of(panel))
    earlier = [each.metadata for each in latest if each.metadata.cutoff_time < panel.stamps[-1]]
    expected = stored_scores(run.store.backtest).get(forecast.method, {}).get("rmse_counts")
    return Candidate(
        dataset=dataset,
        forecast=forecast,
        previous=earlier[-1] if earlier else None,
        live_scores=live.score_forecasts(latest, dataset.trusted, run.store.live_scores),
        expected_rmse=expected or (earlier[0].rehearsal_rmse if earlier else None),
        sums=sums,
    )


def publish_forecast(
    run: Run, labelled: LabelledPanel, candidate: Candidate, key: str, status: Status
) -> None:
    """Archive the forecast, then replace the public files. In that order, a kill never loses one."""
    folder, forecast, issued = run.report_folder, candidate.forecast, candidate.dataset.issued
    sums = {name: SumTable.of(labelled, each) for name, each in candidate.sums.items()}
    table, all_sums = forecast_table(labelled, forecast), joined_sums(sums)
    metadata, earlier_sums = (
        _metadata(labelled.panel, forecast, all_sums),
        status.forecast.sums if status.forecast else [],
    )
    if issued and issued[-1].metadata.digest == metadata.digest:
        metadata = issued[-1].metadata
    else:
        archive_forecast(folder, table, metadata, all_sums)
    if run.study.publish:
        add_to_outbox(folder, run.study.name, metadata, table, places_table(labelled, forecast), all_sums)
    issued_at = timestamp(metadata.issued_at)
    published = PublishedForecast(forecast.method, str(status.last_period), issued_at, key, list(sums))
    backtest_scores = stored_scores(run.store.backtest).get(forecast.method, {})
    scores = live.live_table(candidate.live_scores, backtest_scores)
    with staged(folder) as stage:
        write_forecast(labelled, forecast, table, sums, stage)
        (stage / "live.csv").write_text(live.as_csv(scores), encoding="utf-8")
        write_status(replace(status, state="published", forecast=published), stage)
    for name in set(earlier_sums) - set(sums):
        (folder / SUMS / f"{name}.csv").unlink(missing_ok=True)


def _metadata(panel: Panel, forecast: ForecastTables, sums: pa.Table | None) -> IssueMetadata:
    content = (forecast.times, *forecast.by_route, forecast.places.mean)
    arrays: list[object] = list(map(array_digest, content))
    if sums is not None:
        arrays += [
            column.unique().to_pylist() if column.type == pa.string() else array_digest(column.to_numpy())
            for column in sums.columns
        ]
    return IssueMetadata(
        method=forecast.method,
        cutoff=len(panel.counts) - 1 if panel.times is None else str(panel.times[-1]),
        issued_at=datetime.now(UTC),
        horizon=len(forecast.times),
        grid=grid_of(panel),
        digest=fingerprint(forecast.method, arrays, panel.origins, panel.destinations),
        origins=panel.origins,
        destinations=panel.destinations,
        rehearsal_rmse=forecast.rehearsal_rmse,
        pool=forecast.routes.pool(panel.destinations),
    )


def _archive_first_release(run: Run, panel: Panel) -> list[IssuedForecast]:
    """Add the folder's forecast to the archive if the first release wrote it, since that kept no archive."""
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
    return [archive_forecast(run.report_folder, table, metadata)]

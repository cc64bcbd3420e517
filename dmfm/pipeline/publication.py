"""Scoring the forecasts that were published earlier, and publishing a new one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.finding import Finding
from dmfm.checks.forecasts import Candidate
from dmfm.checks.freshness import Dataset
from dmfm.evaluation.metrics import RMSE
from dmfm.evaluation.result import stored_scores
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.sums import Sums
from dmfm.forecast.tables import ForecastTables, listed_means
from dmfm.pipeline.run import Run
from dmfm.pipeline.scoring import scored_name, stored_test_losses
from dmfm.pipeline.stock import StockTable, stock_table
from dmfm.pipeline.sums import named_sums, sum_doubts
from dmfm.publish import live
from dmfm.publish.database import add_to_outbox, is_waiting
from dmfm.publish.issued import (
    IssuedForecast,
    IssueMetadata,
    archive_forecast,
    grid_of,
    latest_per_cutoff,
    whole_metadata,
    write_index,
)
from dmfm.publish.scores import BASELINE, Scorer, scorecard
from dmfm.publish.status import PublishedForecast, Status, timestamp, write_status
from dmfm.publish.targets import NETWORK, PLACES, ROUTES, USUAL_SUMS, definition_of
from dmfm.publish.tested import baseline_output
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import (
    STOCK,
    SUMS,
    SumTable,
    forecast_table,
    joined_sums,
    method_in,
    places_table,
    with_provenance,
    write_forecast,
    write_rows,
)
from dmfm.report.scorecard import SCORECARD, verdicts, write_scores
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.runtime.folders import staged
from dmfm.runtime.progress import warn
from dmfm.series.aggregation import Aggregation
from dmfm.series.panel import Panel


class NewForecast(NamedTuple):
    """A forecast that may be published.

    Attributes
    ----------
    output : returns the model's output, which is large to read if the forecast is a stored one
    key : the fingerprint of its inputs
    """

    tables: ForecastTables
    output: Callable[[], ModelOutput]
    key: str
    doubts: list[Finding]  # about what is known ahead


@dataclass(frozen=True, eq=False)
class Publication:
    """The checking and publishing of one forecast. `status` is the report folder's so far."""

    run: Run
    dataset: Dataset
    forecast: NewForecast
    asked: dict[str, Aggregation]
    scorer: Scorer
    status: Status

    @cached_property
    def candidate(self) -> Candidate:
        """The forecast with the scores of the earlier ones, for the checks."""
        last, first_steps = self.dataset.panel.stamps[-1], live.route_losses(self._live).query("step == 1")
        earlier = [each for each in self._scored if each.metadata.cutoff_time < last]
        return Candidate(
            dataset=self.dataset,
            forecast=self.forecast.tables,
            previous=whole_metadata(earlier[-1].path) if earlier else None,
            live_rmses=RMSE.score(first_steps["squares"], first_steps["cells"]).tolist(),
            expected_rmse=self._backtest_scores.get("rmse_counts")
            or (earlier[0].metadata.rehearsal_rmse if earlier else None),
            doubts=[
                *self.forecast.doubts,
                *sum_doubts(self._sums),
                *(self._stock.doubts if self._stock else ()),
            ],
        )

    def publish(self, status: Status) -> None:
        """Archive the forecast, then replace the public files. In that order, a kill never loses one."""
        folder, forecast, labelled = self.run.report_folder, self.forecast.tables, self._labelled
        sums = {name: SumTable.of(labelled, each) for name, each in self._sums.items()}
        card = self._scorecard()
        metadata = self._archived(table := forecast_table(labelled, forecast), sums)
        if self.run.study.delivers:
            places = places_table(labelled, forecast)
            add_to_outbox(folder, self.run.study.name, metadata, table, places, joined_sums(sums))
        issued_at, said = timestamp(metadata.issued_at), verdicts(card, forecast.method, labelled.period)
        published = PublishedForecast(forecast.method, str(status.last_period), issued_at, self.forecast.key)
        new_status = replace(status, state="published", forecast=published, sums=list(sums), verdicts=said)
        expired = self._expired(metadata)
        with staged(folder) as stage:
            write_forecast(labelled, forecast, table, sums, stage)
            if self._stock:
                write_rows(with_provenance(labelled, self._stock.rows), stage / STOCK)
            self._write_scores(card, expired, stage)
            write_status(new_status, stage)
        self._delete_outdated(expired, set(status.sums) - set(sums))

    def _scorecard(self) -> pd.DataFrame:
        with self.run.working("scorecard", is_slow=False):
            tested = stored_test_losses(self.run, self.scorer, self.forecast.key, self.forecast.output)
            card = scorecard({"test": tested, "live": self._live}, self.scorer.sums)
        cause = "none is for a recent period that has counts"
        unscored = (name for name in self.run.study.compare if name not in set(card["rows"]))
        warn([f"no row of {name} in [compare] could be scored: {cause}" for name in unscored])
        return card

    def _write_scores(self, card: pd.DataFrame, expired: list[IssuedForecast], stage: Path) -> None:
        live.write_ledger(live.keeping(self._live, expired), stage)
        write_index(self.dataset.issued, stage)
        write_scores(live.live_table(self._live, self._backtest_scores), stage / "live.csv")
        marks = {"data": "simulated"} if self._labelled.simulated else {}
        write_scores(card.drop(columns="cells").assign(**marks), stage / SCORECARD)

    def _delete_outdated(self, expired: list[IssuedForecast], former_sums: set[str]) -> None:
        for each in expired:  # the oldest first, so that a replaced forecast never outlives its successor
            each.delete()
        if not self._stock:
            (self.run.report_folder / STOCK).unlink(missing_ok=True)
        for name in former_sums:
            (self.run.report_folder / SUMS / f"{name}.csv").unlink(missing_ok=True)

    @property
    def _labelled(self) -> LabelledPanel:
        return LabelledPanel(self.dataset.study, self.dataset.panel, self.dataset.names)

    @cached_property
    def _sums(self) -> dict[str, Sums]:
        return named_sums(self.asked, self.forecast.output)

    @cached_property
    def _stock(self) -> StockTable | None:
        return stock_table(self.run, self._labelled, self.forecast.output()) if self.run.study.stock else None

    @cached_property
    def _scored(self) -> list[IssuedForecast]:
        """The last forecast that was issued from each cutoff."""
        panel, is_new = self.dataset.panel, not self.status.forecast
        issued = self.dataset.issued or (_archive_first_release(self.run, panel) if is_new else [])
        return latest_per_cutoff(issued, grid_of(panel))

    @cached_property
    def _live(self) -> pd.DataFrame:
        with self.run.working("scorecard", is_slow=False):
            return live.live_losses(self._scored, self.scorer, self.run.report_folder)

    @cached_property
    def _backtest_scores(self) -> dict[str, float]:
        return stored_scores(self.run.store.backtest).get(self.forecast.tables.method, {})

    def _expired(self, newest: IssueMetadata) -> list[IssuedForecast]:
        """Return the issued forecasts that `keep_days` lets go, except any that waits for the database."""
        if (oldest := self.run.study.kept_from(newest.cutoff_time)) is None:
            return []
        dated = (each for each in self.dataset.issued if isinstance(each.metadata.cutoff, str))
        return [
            each
            for each in dated
            if each.metadata.cutoff_time < oldest and not is_waiting(self.run.report_folder, each.path)
        ]

    def _archived(self, table: pa.Table, own: dict[str, SumTable]) -> IssueMetadata:
        """Archive the forecast with its sums and the baseline's, unless it is the last one there."""
        metadata, issued = (
            _metadata(self.dataset.panel, self.forecast.tables, self.scorer.sums),
            self.dataset.issued,
        )
        if issued and issued[-1].metadata.digest == metadata.digest:
            return issued[-1].metadata
        with self.run.working("scorecard", is_slow=False):
            scored = self._to_be_scored(own, len(table))
        return archive_forecast(self.run.report_folder, table, metadata, *scored).metadata

    def _to_be_scored(self, own: dict[str, SumTable], routes: int) -> tuple[pa.Table | None, pa.Table]:
        """Return the sums' rows, and the baseline's forecast of so many `routes` and then of those."""
        output, sums = self.forecast.output(), {scored_name(name): rows for name, rows in own.items()}
        usual = {
            name: SumTable.of(self._labelled, Sums(output, USUAL_SUMS[name])) for name in (PLACES, NETWORK)
        }
        baseline = baseline_output(output)
        means = [
            listed_means(Sums(baseline, self.scorer.sums[name]), self.forecast.tables.routes).ravel()
            for name in (ROUTES, *usual, *sums)
        ]
        closed = np.zeros(routes - len(means[0]))  # the periods before a reopening
        rows = pa.table({BASELINE: np.concatenate([closed, *means])})
        return joined_sums(usual | sums), rows


def _metadata(panel: Panel, forecast: ForecastTables, sums: Mapping[str, Aggregation]) -> IssueMetadata:
    arrays = list(map(array_digest, (forecast.times, *forecast.by_route, forecast.places.mean)))
    definitions = {name: definition_of(asked) for name, asked in sums.items() if name != ROUTES}
    return IssueMetadata(
        method=forecast.method,
        cutoff=len(panel.counts) - 1 if panel.times is None else str(panel.times[-1]),
        issued_at=datetime.now(UTC),
        horizon=len(forecast.times),
        grid=grid_of(panel),
        digest=fingerprint(forecast.method, arrays, panel.origins, panel.destinations, definitions),
        sums=definitions,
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

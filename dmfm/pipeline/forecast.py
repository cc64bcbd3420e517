"""The forecast stage: fit, forecast and check, then publish the forecast or hold it."""

from dataclasses import replace
from functools import cache

import numpy as np

from dmfm.checks.finding import Finding, holds
from dmfm.checks.freshness import Dataset
from dmfm.checks.registry import apply_settings, history_said, run_checks
from dmfm.errors import Held, InputError, ModelFailure
from dmfm.forecast.tables import FORMAT_VERSION, ForecastTables
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.publication import NewForecast, Publication
from dmfm.pipeline.run import Run
from dmfm.pipeline.scoring import scorer_for
from dmfm.pipeline.seen import save_seen
from dmfm.pipeline.sums import asked_sums, named_sums, sum_doubts
from dmfm.publish import outputs
from dmfm.publish.status import Status, read_status, timestamp, write_status
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import SumTable, forecast_table, write_forecast
from dmfm.runtime.files import NewerFormat, is_current, load_header
from dmfm.runtime.folders import locked, staged
from dmfm.runtime.progress import log, warn


def forecast_dataset(run: Run, dataset: Dataset) -> None:
    """Publish the forecast, or record why not and raise `Held`."""
    findings, forecast = list(dataset.findings), None
    scorer = scorer_for(dataset, asked := asked_sums(run.study, dataset.panel))
    try:
        forecast = _current_forecast(run, dataset) if run.force or not holds(findings) else None
    except InputError as error:
        # With `dmfm forecast`, a horizon that does not suit the series is the user's mistake, and no hold.
        if isinstance(error, NewerFormat) or not (run.backtests or isinstance(error, ModelFailure)):
            raise
        message = f"{error}. Choose another method or horizon in [forecast]"
        findings.append(Finding(message, "hold", code="model_failure"))
    with run.report_lock():
        (last_period,) = dataset.labels(np.array([-1]))
        status = replace(read_status(run.report_folder), last_period=last_period, checked_at=timestamp())
        if forecast is None:
            raise _held(run, replace(status, findings=findings))
        publication = Publication(run, dataset, forecast, asked, scorer, status)
        warn(own := apply_settings(run_checks(publication.candidate), run.study.checks))
        findings += own
        if holds(findings) and not run.force:
            raise _held(run, replace(status, findings=findings))
        prefix = "published by --force, although "
        forced = [replace(hold, message=prefix + hold.message) for hold in holds(findings)]
        warn(forced)
        warnings = [each for each in findings if each.severity == "warn"]
        warnings += [replace(hold, severity="warn") for hold in forced]
        publication.publish(replace(status, findings=warnings, said=history_said(dataset, status)))
        save_seen(run, dataset)
        run.store.keep_outputs(forecast.key)
        run.store.published.unlink(missing_ok=True)


def replay_forecast(run: Run, dataset: Dataset) -> None:
    """Write a past date's forecast to its own folder, whatever the checks found."""
    inputs = ModelInputs.of_forecast(dataset)
    labelled = LabelledPanel(dataset.study, dataset.panel, dataset.names)
    output, forecast = inputs.forecast()
    sums = named_sums(asked_sums(run.study, dataset.panel), lambda: output)
    warn(inputs.doubts + sum_doubts(sums))
    tables = {name: SumTable.of(labelled, each) for name, each in sums.items()}
    with locked(run.as_of_folder), staged(run.as_of_folder) as stage:
        write_forecast(labelled, forecast, forecast_table(labelled, forecast), tables, stage)


def published_forecast(run: Run, status: Status) -> ForecastTables | None:
    """Return the forecast that is in the report folder, if the store still has what it was made of."""
    published = status.forecast
    if not published or not run.store.output(published.key).exists():
        return None
    stored = (
        ForecastTables.stored(path, published.key) for path in (run.store.forecast, run.store.published)
    )
    return next(filter(None, stored), None)


def _held(run: Run, status: Status) -> Held:
    """Record the hold in the status, and return the exception that explains it."""
    write_status(replace(status, state="held"), run.report_folder)
    earlier = status.forecast
    stands = f"The one from {earlier.cutoff} stands" if earlier else "Nothing new is published"
    reasons = "".join(f"  - {finding}\n" for finding in holds(status.findings))
    remedy = "Run again once that is put right; --force publishes regardless"
    return Held(f"the forecast is held:\n{reasons}{stands}. {remedy}")


def _current_forecast(run: Run, dataset: Dataset) -> NewForecast:
    inputs = ModelInputs.of_forecast(dataset)
    path = run.store.output(inputs.key)
    if load_header(path, outputs.FORMAT_VERSION) and (
        forecast := ForecastTables.stored(run.store.forecast, inputs.key)
    ):
        log.info("The forecast is up to date")
        return NewForecast(
            forecast, cache(lambda: outputs.load_output(path).output), inputs.key, inputs.doubts
        )
    with run.working("forecast"):
        output, forecast = inputs.forecast()
    published = read_status(run.report_folder).forecast
    run.store.keep_outputs(published.key if published else None)
    outputs.save_output(output, dataset.panel.provenance, path)
    if published and is_current(run.store.forecast, FORMAT_VERSION, published.key):
        run.store.forecast.replace(run.store.published)
    forecast.save(run.store.forecast, inputs.key)
    return NewForecast(forecast, lambda: output, inputs.key, inputs.doubts)

"""The forecast step: fit, forecast, check, and publish or hold."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dmfm.checks.holds import explosion, old_age
from dmfm.errors import Held, InputError, ModelFailure
from dmfm.evaluation.ahead import ForecastResult, forecast_ahead
from dmfm.ingest.side_files import read_names
from dmfm.panel import Panel
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.publication import publish_forecast
from dmfm.pipeline.run import Run
from dmfm.publish.status import Status, read_status, timestamp, write_status
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import forecast_as_text
from dmfm.runtime.files import NewerFormat, is_current, load_arrays, save_arrays
from dmfm.runtime.progress import log, warn

FORMAT_VERSION = 2  # format 1 was a backtest; it is never current, so it is replaced
ARRAYS = ("times", "mean", "lower", "upper", "totals_lower", "totals_upper")
METADATA = ("method", "extreme", "rehearsal_rmse")


class Verdict(NamedTuple):
    status: Status
    totals: str = ""  # of the forecast, if it was published

    def raise_if_held(self) -> None:
        if self.status.state == "held":
            standing = self.status.forecast
            stands = f"The one from {standing.cutoff} stands" if standing else "Nothing new is published"
            reasons = "\n".join(f"  - {reason}" for reason in self.status.reasons)
            raise Held(
                f"the forecast is held:\n{reasons}\n{stands}. Run again once that is put right; --force "
                "publishes regardless"
            )


def forecast_panel(run: Run, panel: Panel, strict: bool = True) -> Verdict:
    """Unless `strict`, settings that do not suit the series hold the forecast rather than raising."""
    study, model_inputs = run.study, ModelInputs.of_forecast(run, panel)
    faults = panel.provenance.faults
    warnings = [warning for warning in panel.provenance.warnings if warning not in faults] + warn(
        model_inputs.warnings
    )
    reasons = faults + old_age(panel, study.checks.max_age_days, study.source.timezone)
    labelled, forecast = LabelledPanel(study, panel, read_names(study)), None
    if run.force or not reasons:
        try:
            forecast = _current_forecast(run, model_inputs)
            reasons += explosion(forecast, panel)
        except InputError as error:
            if isinstance(error, NewerFormat) or (strict and not isinstance(error, ModelFailure)):
                raise
            reasons += [f"{error}. Choose another method or horizon in [forecast]"]
    (last_period,) = labelled.format(panel.stamps[-1:])
    with run.holding_reports():
        status = replace(read_status(run.report_folder), last_period=last_period, checked_at=timestamp())
        if forecast is None or (reasons and not run.force):
            write_status(
                status := replace(status, state="held", reasons=reasons, warnings=warnings), run.report_folder
            )
            return Verdict(status)
        warnings += warn([f"published by --force, although {reason}" for reason in reasons])
        status = replace(status, state="published", reasons=[], warnings=warnings)
        return Verdict(
            publish_forecast(run, labelled, forecast, model_inputs.key, status),
            forecast_as_text(labelled, forecast),
        )


def published_forecast(run: Run, model_inputs: ModelInputs) -> ForecastResult | None:
    """None unless the forecast in the report folder solves this model_inputs."""
    standing = read_status(run.report_folder).forecast
    return (
        _stored(run.store.forecast, model_inputs.key)
        if standing and standing.key == model_inputs.key
        else None
    )


def _current_forecast(run: Run, model_inputs: ModelInputs) -> ForecastResult:
    if forecast := _stored(run.store.forecast, model_inputs.key):
        log.info("The forecast is up to date")
        return forecast
    with run.timed("forecast"):
        forecast = forecast_ahead(model_inputs.history, model_inputs.settings)
    header = {"key": model_inputs.key} | {name: getattr(forecast, name) for name in METADATA}
    save_arrays(
        run.store.forecast, FORMAT_VERSION, header, {name: getattr(forecast, name) for name in ARRAYS}
    )
    return forecast


def _stored(path: Path, key: str) -> ForecastResult | None:
    if not is_current(path, FORMAT_VERSION, key):
        return None
    fields, arrays = load_arrays(path, FORMAT_VERSION)
    fields.update(arrays)
    return ForecastResult(**{name: fields[name] for name in METADATA + ARRAYS})

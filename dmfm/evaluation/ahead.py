"""The forecast that a study publishes: the library's, by the method as a backtest would run it."""

from functools import partial

from dmfm.errors import InputError, ModelFailure
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.record import Record, recorded_cutoffs
from dmfm.forecast.rolling import FAILURES, Forecaster, describe_failure
from dmfm.models.selection import LEAST_HISTORY, Settings, select_models
from dmfm.runtime.parallel import one_blas_thread
from dmfm.series.history import History


def forecast_ahead(history: History, settings: Settings) -> ModelOutput:
    """Forecast the periods after the history with the settings' one method.

    A method of the paper is fitted to the detrended series, and its counts are never negative. Raise a
    `ModelFailure` if the method cannot be fitted, to the whole history or to any earlier periods.
    """
    length, (entry,), horizon = len(history.counts), settings.methods or (), settings.horizon
    name = getattr(entry, "alias", entry)
    if length <= LEAST_HISTORY:
        raise InputError(f"got {length} periods; a forecast needs more than {LEAST_HISTORY}")
    in_use = history.window(0, history.counts.length_in_use())
    if len(recorded := recorded_cutoffs(in_use, horizon, settings.window)) < horizon:
        raise InputError(
            f"a horizon of {horizon} is too long for this history; keep it to a third of the periods"
        )
    # Ranks are chosen before the record's periods, so that those stay out of sample.
    chosen = select_models(settings, history, recorded.start)
    model, is_floored = chosen.models[name], not history.counts.has_negatives
    record = Record.of_model(model, chosen.series.until(recorded.stop), horizon, settings.window, is_floored)
    forecaster = Forecaster(model, chosen.series, horizon, settings.window)
    try:
        if name in chosen.refusals:
            raise InputError(chosen.refusals[name])
        with one_blas_thread():
            forecaster.refit(length)
            again = partial(forecaster.forecast, range(length, length + 1), False)
            output = ModelOutput(
                name, history, again(None), record, is_scored=True, again=None if model.detrended else again
            )
            output.require_finite()
        if not record.stretches:
            raise InputError(f"its intervals need a fit to fewer than all {length} periods")
    except FAILURES as failure:
        raise ModelFailure(f"{name} cannot be estimated: {describe_failure(failure)}") from failure
    return output

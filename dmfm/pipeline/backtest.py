"""The backtest step: score the study's methods, and store their forecasts."""

import numpy as np

from dmfm.errors import InputError
from dmfm.evaluation.backtest import run_backtest
from dmfm.evaluation.result import FORMAT_VERSION, Backtest, load_backtest, save_backtest
from dmfm.panel import Panel
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.run import Run
from dmfm.runtime.files import DamagedFile, code_version, is_current
from dmfm.runtime.parallel import Mapper
from dmfm.runtime.progress import log, warn


def backtest_panel(run: Run, panel: Panel, mapper: Mapper | None = None) -> ModelInputs:
    """Return what was solved; the result is in the store."""
    model_inputs = ModelInputs.of_backtest(run, panel)
    warn(model_inputs.warnings)
    if is_current(run.store.backtest, FORMAT_VERSION, model_inputs.key):
        log.info("The backtest is up to date")
        return model_inputs
    with run.timed("backtest"):
        result = run_backtest(
            model_inputs.history, model_inputs.settings, mapper, _stored(run), code_version()
        )
    if not result.forecasts:
        raise InputError(
            "; ".join(f"{name} cannot be estimated: {why}" for name, why in result.notes.items())
        )
    if np.isnan(result.actual).all():
        raise InputError("every test period is marked as missing; change end, last or missing")
    save_backtest(result, run.store.backtest, model_inputs.key)
    return model_inputs


def _stored(run: Run) -> Backtest | None:
    try:
        return load_backtest(run.store.backtest)
    except (DamagedFile, KeyError):
        return None

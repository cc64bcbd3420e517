"""The backtest stage: score the study's methods on the latest periods, and store their forecasts."""

import numpy as np

from dmfm.checks.freshness import Dataset
from dmfm.errors import InputError
from dmfm.evaluation.backtest import run_backtest
from dmfm.evaluation.result import FORMAT_VERSION, Backtest, load_backtest, save_backtest
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.run import Run
from dmfm.pipeline.store import MODEL_CODE
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import DamagedFile, is_current
from dmfm.runtime.parallel import Mapper
from dmfm.runtime.progress import log


def backtest_dataset(run: Run, dataset: Dataset, mapper: Mapper | None = None) -> None:
    inputs = ModelInputs.of_backtest(dataset)
    if is_current(run.store.backtest, FORMAT_VERSION, inputs.key):
        log.info("The backtest is up to date")
        return
    with run.working("backtest"):
        earlier, code = _earlier_backtest(run), code_version(*MODEL_CODE)
        result = run_backtest(inputs.history, inputs.settings, mapper, earlier, code)
    if not result.forecasts:
        raise InputError(
            "; ".join(f"{name} cannot be estimated: {why}" for name, why in result.notes.items())
        )
    if np.isnan(result.actual).all():
        raise InputError("every test period is marked as missing; change end, last or missing")
    save_backtest(result, run.store.backtest, inputs.key)


def _earlier_backtest(run: Run) -> Backtest | None:
    try:
        return load_backtest(run.store.backtest)
    except (DamagedFile, KeyError):
        return None

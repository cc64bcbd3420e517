"""The backtest step: score the study's methods, and store their forecasts."""

import numpy as np

from dmfm.errors import InputError
from dmfm.evaluation.backtest import run_backtest
from dmfm.evaluation.result import FORMAT_VERSION, Backtest, load_backtest, save_backtest
from dmfm.panel import Panel
from dmfm.pipeline.problem import Problem
from dmfm.pipeline.run import Run
from dmfm.runtime.files import DamagedFile, code_version, is_current
from dmfm.runtime.parallel import Mapper
from dmfm.runtime.progress import log, warn


def backtest_panel(run: Run, panel: Panel, mapper: Mapper | None = None) -> Problem:
    """Return what was solved; the result is in the store."""
    problem = Problem.of_backtest(run, panel)
    warn(problem.warnings)
    if is_current(run.store.backtest, FORMAT_VERSION, problem.key):
        log.info("The backtest is up to date")
        return problem
    with run.timed("backtest"):
        result = run_backtest(problem.history, problem.settings, mapper, _stored(run), code_version())
    if not result.forecasts:
        raise InputError(
            "; ".join(f"{name} cannot be estimated: {why}" for name, why in result.notes.items())
        )
    if np.isnan(result.actual).all():
        raise InputError("every test period is marked as missing; change end, last or missing")
    save_backtest(result, run.store.backtest, problem.key)
    return problem


def _stored(run: Run) -> Backtest | None:
    try:
        return load_backtest(run.store.backtest)
    except (DamagedFile, KeyError):
        return None

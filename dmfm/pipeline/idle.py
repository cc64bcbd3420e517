"""A run with nothing new. It still checks and reports, but is not worth starting Prefect for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dmfm.checks.freshness import Dataset
from dmfm.evaluation import result
from dmfm.pipeline import forecast
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.report import write_report
from dmfm.pipeline.run import Run
from dmfm.pipeline.series import build_dataset, series_is_current
from dmfm.runtime.files import is_current
from dmfm.runtime.folders import locked


class _WorkToDo(Exception):
    pass


def _refusing(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    if jobs:
        raise _WorkToDo
    return iter(())


def run_if_idle(run: Run) -> str | None:
    """The table as text; or None if there is a file to read or a model to fit."""
    with locked(run.store.folder):
        with run.failure_shown_in_status():
            try:
                inputs = tally_files(run, _refusing)
            except _WorkToDo:
                return None
            if not series_is_current(run, inputs):
                return None
            dataset = build_dataset(run, inputs)
        if not _all_is_current(run, dataset):
            return None
        try:
            forecast.forecast_dataset(run, dataset)
        finally:
            table = write_report(run, dataset)
    return table


def _all_is_current(run: Run, dataset: Dataset) -> bool:
    return is_current(
        run.store.backtest, result.FORMAT_VERSION, ModelInputs.of_backtest(dataset).key
    ) and is_current(run.store.forecast, forecast.FORMAT_VERSION, ModelInputs.of_forecast(dataset).key)

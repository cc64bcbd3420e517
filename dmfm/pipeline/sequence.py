"""The one sequence of stages that every command and the Prefect flow go through, under one guard."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from dmfm.checks.finding import holds
from dmfm.checks.freshness import Dataset
from dmfm.checks.registry import validate_settings
from dmfm.errors import Held, InputError
from dmfm.pipeline.guard import guard
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.run import Request, Run
from dmfm.pipeline.series import build_dataset
from dmfm.publish.status import Status, add_to_history, read_status
from dmfm.runtime.folders import locked
from dmfm.runtime.parallel import Mapper, on_threads
from dmfm.sources.addresses import is_url


class Runner:
    """Runs the stages in this process. The flow has a subclass that makes them Prefect tasks."""

    def mappers(self) -> AbstractContextManager[tuple[Mapper, Mapper | None]]:
        """Provide a parallel `map` for the files and one for the backtest. With None, it chooses its own."""
        return nullcontext((on_threads, None))

    def stage(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def on_report(self, run: Run) -> None:
        """React to a finished report."""

    def on_hold(self, study: str, status: Status) -> None:
        """React to a run that did not publish, because of a check or an error."""


class Outcome(NamedTuple):
    """What a finished run gives back to the command or the flow."""

    run: Run
    dataset: Dataset
    table: str = ""  # of the backtest


def execute(request: Request, runner: Runner | None = None) -> Outcome:
    """Go as far through the stages as the command asks. Raise `Held` if the forecast is held."""
    runner = runner or Runner()
    with guard(request, runner.on_hold):
        run = request.with_study()
        validate(run)
        with locked(run.store.folder), runner.mappers() as (file_mapper, block_mapper):
            inputs = runner.stage("files", tally_files, run, file_mapper)
            dataset = runner.stage("series", build_dataset, run, inputs)
            if run.command == "ingest":
                return Outcome(run, dataset)
            return _model(run, dataset, runner, block_mapper)


def _model(run: Run, dataset: Dataset, runner: Runner, mapper: Mapper | None) -> Outcome:
    """Run the stages after the series. They are imported here so that `dmfm ingest` starts quickly."""
    from dmfm.pipeline.backtest import backtest_dataset
    from dmfm.pipeline.forecast import forecast_dataset, replay_forecast
    from dmfm.pipeline.report import renew_page, write_report
    from dmfm.publish.database import deliver

    if run.as_of:
        replay_forecast(run, dataset)
        return Outcome(run, dataset)
    table, report_changed, held = "", False, None
    if run.backtests:
        runner.stage("backtest", backtest_dataset, run, dataset, mapper)
    try:
        if run.publishes:
            runner.stage("forecast", forecast_dataset, run, dataset)
    except Held as error:  # the report is still written, to show the hold
        held = error
    if run.backtests:
        table, report_changed = runner.stage("report", write_report, run, dataset)
        runner.on_report(run)
    else:
        runner.stage("page", renew_page, run, dataset)
    if run.publishes and run.study.delivers:  # even after a hold, since earlier forecasts may be waiting
        runner.stage("deliver", deliver, run.report_folder, run.study)
    if run.backtests or held:
        with run.report_lock():
            status = read_status(run.report_folder)
            state = status.state if run.publishes else "backtested"
            add_to_history(run.report_folder, state, report_changed, holds(status.findings) if held else [])
    if held:
        raise held
    return Outcome(run, dataset, table)


def validate(run: Run) -> None:
    """Raise for the mistakes in a study that would otherwise show only after a long download."""
    study = run.study
    try:
        validate_settings(study.checks)
        if run.command == "ingest":
            return
        from dmfm.models.own import resolved

        resolved([*(study.backtest.methods or ()), study.forecast_entry], study.path("."))
    except InputError as error:
        raise InputError(f"{study.argument}: {error}") from None
    for file in study.side_files:
        if not is_url(file) and not study.path(file).is_file():
            raise InputError(
                f"{study.argument} names {file}, which does not exist; paths are relative to the study file"
            )

"""The forecast step: fit, forecast the coming periods, and publish them."""

from pathlib import Path

from dmfm.errors import InputError
from dmfm.evaluation.outlook import Outlook, forecast_ahead
from dmfm.files import NewerFormat, is_current, load_arrays, save_arrays
from dmfm.folders import staged
from dmfm.panel import Panel
from dmfm.pipeline.problem import Problem
from dmfm.pipeline.run import Run
from dmfm.progress import log, warn
from dmfm.reading.side_files import read_names
from dmfm.report.findings import Subject
from dmfm.report.forecasts import outlook_as_text, write_outlook

FORMAT_VERSION = 2  # format 1 was a backtest; it is never current, so it is replaced


def forecast_panel(run: Run, panel: Panel) -> str:
    """Write forecast.csv and forecast.parquet; return their totals as text."""
    problem = Problem.of_forecast(run.study, panel)
    warn(problem.warnings)
    if outlook := stored_outlook(run, problem):
        log.info("The forecast is up to date")
    else:
        with run.timed("forecast"):
            outlook = forecast_ahead(problem.history, problem.settings)
        _save(outlook, run.store.forecast, problem.key)
    subject = Subject(run.study, panel, read_names(run.study))
    with run.holding_reports(), staged(run.report_folder) as stage:
        write_outlook(subject, outlook, stage)
    return outlook_as_text(subject, outlook)


def forecast_if_possible(run: Run, panel: Panel) -> list[str]:
    """A series too short or too large to forecast still gets its report, with this warning in it."""
    try:
        forecast_panel(run, panel)
    except NewerFormat:
        raise
    except InputError as error:
        return warn([f"there is no forecast: {error}"])
    return []


def stored_outlook(run: Run, problem: Problem) -> Outlook | None:
    """None unless it is current."""
    if not is_current(run.store.forecast, FORMAT_VERSION, problem.key):
        return None
    header, arrays = load_arrays(run.store.forecast, FORMAT_VERSION)
    return Outlook(header["method"], arrays["times"], arrays["mean"], arrays["lower"], arrays["upper"])


def _save(outlook: Outlook, path: Path, key: str) -> None:
    arrays = {"times": outlook.times, "mean": outlook.mean, "lower": outlook.lower, "upper": outlook.upper}
    save_arrays(path, FORMAT_VERSION, {"key": key, "method": outlook.method}, arrays)

"""From the series to the report, as plain functions. Each does nothing if its stored result is current."""

import shlex
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from dmfm.errors import InputError, require_choice, some
from dmfm.evaluation import result as results
from dmfm.evaluation.backtest import Settings, run_backtest
from dmfm.files import NewerFormat, checksum, code_version, fingerprint, is_current
from dmfm.models.history import History
from dmfm.models.registry import METHODS
from dmfm.panel import Panel
from dmfm.parallel import Mapper
from dmfm.pipeline.run import Run
from dmfm.pipeline.shapes import find_shapes
from dmfm.pipeline.store import locked
from dmfm.progress import log
from dmfm.reading.panel_file import load_panel
from dmfm.reading.side_files import read_names, read_regressors
from dmfm.report import publish
from dmfm.report.findings import Findings, Outlook, Subject
from dmfm.report.forecasts import write_outlook
from dmfm.sources.addresses import redact
from dmfm.study.keys import Study

CALIBRATION = 40  # recent origins whose errors set the width of a forecast's intervals


def check_study(study: Study) -> None:
    """Find the mistakes that would otherwise show only after a long download."""
    try:
        for name in filter(None, (*(study.backtest.methods or ()), study.forecast.method)):
            require_choice("method", name, METHODS)
    except InputError as error:
        raise InputError(f"{study.argument}: {error}") from None
    for file in (study.series.names, study.regressors and study.regressors.file):
        if isinstance(file, str) and not study.path(file).is_file():
            raise InputError(
                f"{study.argument} names {file}, which does not exist; paths are relative to the study file"
            )


class _Step:
    """A backtest and its place in the store. The forecast is one too, with an origin at the very end."""

    def __init__(self, run: Run, panel: Panel, future: bool) -> None:
        self.run, self.future = run, future
        study, length = run.study, len(panel.values)
        self.settings = Settings(**study.backtest.model_dump(exclude_none=True))
        self.history = History(panel.values, panel.times, panel.calendar)
        if future:
            methods = self.settings.methods
            method = study.forecast.method or ("DMFMX" if "DMFMX" in methods else methods[0])
            horizon = study.forecast.horizon or max(1, min(panel.calendar.usual_horizon, length // 4))
            last = max(1, min(CALIBRATION, length // 5))
            self.settings = replace(
                self.settings, methods=[method], horizon=horizon, last=last, refit_every=1
            )
        times = self.history.times_until(length + self.settings.horizon * future)
        if times is not None:
            self.history = replace(
                self.history, times=times, regressors=read_regressors(study, times, panel.calendar)
            )
        self.path = run.store.folder / ("forecast.npz" if future else "backtest.npz")
        arrays = (self.history.values, times, self.history.regressors)
        contents = [
            None if a is None else (a.shape, xxhash.xxh128_hexdigest(a.ravel().view("u1").data))
            for a in arrays
        ]
        self.key = fingerprint(code_version(), contents, panel.calendar, self.settings)

    @property
    def is_current(self) -> bool:
        return is_current(self.path, results.FORMAT_VERSION, self.key)

    def refresh(self, mapper: Mapper | None) -> None:
        name = "forecast" if self.future else "backtest"
        for warning in self.regressor_warnings():
            log.warning("%s", warning)
        if self.is_current:
            log.info("The %s is up to date", name)
            return
        with self.run.timed(name):
            result = run_backtest(
                self.history, self.settings, mapper, to_the_end=self.future, label=name.capitalize()
            )
        if not result.forecasts:
            raise InputError(
                "; ".join(f"{method} cannot be estimated: {why}" for method, why in result.notes.items())
            )
        if not self.future and np.isnan(result.actual).all():
            raise InputError("every test period is marked as missing; change end, last or missing")
        results.save_backtest(result, self.path, self.key)

    def outlook(self) -> Outlook:
        result, length = results.load_backtest(self.path), len(self.history.values)
        (method,), times = result.methods, self.history.times
        lower, upper = deque(result._bands(method), maxlen=1)[0]
        mean = result.forecasts[method][-1]
        ahead = length + np.arange(len(mean)) if times is None else times[length:]
        return Outlook(
            method, ahead, mean if (self.history.values < 0).any() else np.maximum(mean, 0), lower, upper
        )

    def regressor_warnings(self) -> list[str]:
        if (regressors := self.history.regressors) is None:
            return []
        part = regressors[len(self.history.values) :] if self.future else regressors
        unknown = np.isnan(part).any(axis=1).sum()
        which = "forecast" if self.future else "past"
        return [f"{unknown:,} {which} periods lack a regressor, so its mean stands in"] if unknown else []


def backtest(run: Run, mapper: Mapper | None = None) -> None:
    _Step(run, load_panel(run.series_path), future=False).refresh(mapper)


def forecast(run: Run) -> None:
    _Step(run, load_panel(run.series_path), future=True).refresh(None)


def forecast_if_possible(run: Run) -> list[str]:
    """A series too short or too large to forecast still gets its report, with this warning in it."""
    try:
        forecast(run)
    except NewerFormat:
        raise
    except InputError as error:
        log.warning("%s", warning := f"there is no forecast: {error}")
        return [warning]
    return []


def write_forecast(run: Run) -> str:
    """Write forecast.csv and forecast.parquet; return their totals as text."""
    subject = Subject(run.study, load_panel(run.series_path), read_names(run.study))
    outlook = _Step(run, subject.panel, future=True).outlook()
    with _holding_reports(run), publish.staged(run.report_folder) as stage:
        write_outlook(subject, outlook, stage)
    totals = [
        f"{time}  {step.sum():>12,.0f}" for time, step in zip(subject.format(outlook.times), outlook.mean)
    ]
    title = f"{outlook.method} forecast of {run.study.report.unit} on all routes:"
    return "\n".join([f"{run.study.name}: {subject.statement()}", "", title, *totals])


def report(run: Run, warnings: list[str]) -> str:
    """Write the report, and return its table as text. It shows the forecast if a current one is stored."""
    study, panel, folder = run.study, load_panel(run.series_path), run.report_folder
    past, future = (_Step(run, panel, future) for future in (False, True))
    steps = [past, future] if future.is_current else [past]
    replaced = any(file.replaced for file in panel.provenance.inputs)
    names, shapes = read_names(study), find_shapes(run, replaced)
    warnings = [
        *panel.provenance.warnings,
        *(w for s in steps for w in s.regressor_warnings()),
        *warnings,
    ]
    if names and (
        nameless := [p for p in dict.fromkeys(panel.origins + panel.destinations) if p not in names]
    ):
        warnings.append(f"names in [series] has no entry for {some(nameless)}")
        log.warning("%s", warnings[-1])
    if future not in steps and (folder / "forecast.csv").exists():
        log.warning("forecast.csv is from other data or settings; `dmfm forecast` renews it")
    resolved = _resolved(study)
    drawn = checksum(shapes) if isinstance(shapes, Path) else None
    labels = (panel.origins, panel.destinations, names)
    key = fingerprint([step.key for step in steps], resolved, panel.provenance, labels, drawn, warnings)
    with _holding_reports(run):
        if changed := not publish.is_published(folder, key):
            log.info("Writing the report")
            outlook = future.outlook() if future in steps else None
            result = results.load_backtest(past.path)
            findings = Findings(
                study, panel, names, result, outlook, shapes, warnings, _command(run, bool(outlook))
            )
            publish.publish(findings, folder, key, resolved, run.timings)
        else:
            log.info("The report is up to date")
        publish.add_to_history(folder, changed)
        return str(publish.read_manifest(folder)["table"])


def _holding_reports(run: Run) -> AbstractContextManager[None]:
    """Runs with different stores may share a report folder. The store's own lock is held already."""
    return (
        nullcontext()
        if run.report_folder.resolve() == run.store.folder.resolve()
        else locked(run.report_folder)
    )


def _resolved(study: Study) -> dict[str, Any]:
    table = study.model_dump(mode="json")
    for section, key in (("source", "url"), ("report", "shapes")):
        table[section][key] = table[section][key] and redact(table[section][key])
    return table


def _command(run: Run, with_forecast: bool) -> str:
    source = ["--source", redact(run.access.source)] if run.access.source else []
    verb = "run" if with_forecast and not run.flags else "backtest"
    return shlex.join(["dmfm", verb, run.study.argument, *source, *run.flags])

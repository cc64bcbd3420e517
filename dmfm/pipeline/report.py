"""The report stage: the tables, figures and page, from the stored backtest and forecast."""

import shlex
from pathlib import Path

from dmfm.checks.finding import Finding, holds, messages
from dmfm.checks.freshness import Dataset
from dmfm.evaluation.result import load_backtest
from dmfm.pipeline.attachments import find_shapes, stations_file
from dmfm.pipeline.forecast import published_forecast
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.run import Run
from dmfm.pipeline.store import REPORT_CODE
from dmfm.publish.status import read_status
from dmfm.report import publish
from dmfm.report.content import LabelledPanel, ReportContent
from dmfm.report.geography import locate
from dmfm.report.page.writing import Page
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import checksum, fingerprint
from dmfm.runtime.progress import log, warn
from dmfm.series.panel import Panel
from dmfm.sources.addresses import redact
from dmfm.study.keys import as_tuple

STALE_FORECAST = Finding(
    "forecast.csv is from other data or settings; `dmfm forecast` renews it", code="stale_forecast"
)


def write_report(run: Run, dataset: Dataset) -> tuple[str, bool]:
    """Bring the report up to date, and return its table as text and whether anything was rewritten."""
    study, panel, folder = dataset.study, dataset.panel, run.report_folder
    ahead, shapes = ModelInputs.of_forecast(dataset), find_shapes(run, panel)
    forecast, status = published_forecast(run, ahead), read_status(folder)
    findings = dataset.findings
    if forecast:
        findings = findings + status.findings
    elif status.state == "published":
        warn([STALE_FORECAST])
        findings = [STALE_FORECAST, *findings]
    key = fingerprint(
        code_version(*REPORT_CODE),
        (ModelInputs.of_backtest(dataset).key, ahead.key if forecast else None),
        publish.without_secrets(study),
        (panel.provenance, panel.origins, panel.destinations, dataset.names),
        (status.forecast, holds(status.findings), findings),
        [checksum(path) for path in _shown_files(run, shapes) if path.is_file()],
    )
    with run.report_lock():
        manifest = publish.current_manifest(folder, key)
        changed = manifest is None
        log.info("Writing the report" if changed else "The report is up to date")
        if manifest is None:
            page = _page(run, LabelledPanel(study, panel, dataset.names), findings, shapes)
            held = [f"the forecast is held: {hold.message}" for hold in page.holds]
            warnings = messages(page.warnings) + held
            result, command = load_backtest(run.store.backtest), _command(run, with_forecast=bool(forecast))
            content = ReportContent(study, panel, dataset.names, result, forecast, warnings, command)
            manifest = publish.publish(content, page, key, run.timings)
    return manifest.table, changed


def renew_page(run: Run, panel: Panel, names: dict[str, str]) -> None:
    """Rewrite the page to show the current status. The tables and figures stay as they are."""
    labelled, shapes = LabelledPanel(run.study, panel, names), find_shapes(run, panel)
    with run.report_lock():
        publish.renew_page(_page(run, labelled, read_status(run.report_folder).findings, shapes))


def _page(run: Run, labelled: LabelledPanel, findings: list[Finding], shapes: Path | str) -> Page:
    folder = run.report_folder
    held = holds(read_status(folder).findings)
    warnings = [each for index, each in enumerate(findings) if each not in held + findings[:index]]
    return Page(
        labelled, held, warnings, locate(labelled, shapes, stations_file(run)), folder, backtest_folder=folder
    )


def _shown_files(run: Run, shapes: Path | str) -> list[Path]:
    """List the other files that the page is made from, so that a change in one renews it."""
    paths = [run.report_folder / "live.csv", shapes, stations_file(run)]
    return [path for path in paths if isinstance(path, Path)]


def _command(run: Run, with_forecast: bool) -> str:
    """Return the command line that reproduces the report."""
    source = ["--source", redact(run.access.source)] if run.access.source else []
    flags = [
        f"--{key.replace('_', '-')}={','.join(map(str, as_tuple(value)))}"
        for key, value in run.overrides.get("backtest", {}).items()
        if value is not None
    ]
    verb = "run" if with_forecast and not flags else "backtest"
    return shlex.join(["dmfm", verb, run.study.argument, *source, *flags])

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
from dmfm.publish.outputs import load_output
from dmfm.publish.status import Status, read_status
from dmfm.report import publish
from dmfm.report.content import LabelledPanel, ReportContent
from dmfm.report.geography import locate
from dmfm.report.page.notice import PAGE
from dmfm.report.page.writing import Page
from dmfm.report.scorecard import SCORECARD
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import checksum, fingerprint
from dmfm.runtime.progress import log, warn
from dmfm.sources.addresses import redact
from dmfm.study.keys import as_tuple

STALE_FORECAST = Finding(
    "forecast.csv is from other data or settings; `dmfm forecast` renews it", code="stale_forecast"
)


def write_report(run: Run, dataset: Dataset) -> tuple[str, bool]:
    """Bring the report up to date, and return its table as text and whether anything was rewritten."""
    study, panel, folder = dataset.study, dataset.panel, run.report_folder
    shapes, status = find_shapes(run, panel), read_status(folder)
    is_fresh, findings = _is_fresh(status, dataset), dataset.findings
    if is_fresh:
        findings = findings + status.findings
    elif status.state == "published":
        warn([STALE_FORECAST])
        findings = [STALE_FORECAST, *findings]
    key = fingerprint(
        code_version(*REPORT_CODE),
        ModelInputs.of_backtest(dataset).key,
        publish.without_secrets(study),
        (panel.provenance, panel.origins, panel.destinations, dataset.names),
        (status.forecast, is_fresh, holds(status.findings), findings),
        [checksum(path) for path in _shown_files(run, shapes) if path.is_file()],
    )
    with run.report_lock():
        manifest = publish.current_manifest(folder, key)
        changed = manifest is None
        log.info("Writing the report" if changed else "The report is up to date")
        if manifest is None:
            page = _page(run, dataset, status, is_fresh, findings, shapes)
            held = [f"the forecast is held: {hold.message}" for hold in holds(status.findings)]
            warnings = messages(page.warnings) + held
            result, command = load_backtest(run.store.backtest), _command(run, with_forecast=is_fresh)
            forecast = page.forecast if is_fresh else None
            content = ReportContent(study, panel, dataset.names, result, forecast, warnings, command)
            manifest = publish.publish(content, page, key, run.timings)
    return manifest.table, changed


def renew_page(run: Run, dataset: Dataset) -> None:
    """Rewrite the page to show the current status. The tables and figures stay as they are."""
    shapes = find_shapes(run, dataset.panel)
    with run.report_lock():
        status = read_status(run.report_folder)
        publish.renew_page(_page(run, dataset, status, _is_fresh(status, dataset), status.findings, shapes))


def _is_fresh(status: Status, dataset: Dataset) -> bool:
    """Say whether the published forecast was made from this dataset."""
    return status.forecast is not None and status.forecast.key == ModelInputs.of_forecast(dataset).key


def _page(
    run: Run, dataset: Dataset, status: Status, is_fresh: bool, findings: list[Finding], shapes: Path | str
) -> Page:
    """Gather the published forecast and the series that it saw, which may be older than the dataset."""
    folder, held = run.report_folder, holds(status.findings)
    stands = bool(run.publishes and held and status.forecast and (folder / PAGE).exists())
    forecast = published_forecast(run, status)
    panel = dataset.trusted if forecast else dataset.panel
    if forecast and status.forecast and not (is_fresh or stands):
        panel = load_output(run.store.output(status.forecast.key)).panel
    labelled = LabelledPanel(run.study, panel, dataset.names)
    return Page(
        labelled=labelled,
        status=status,
        forecast=forecast,
        warnings=[each for index, each in enumerate(findings) if each not in held + findings[:index]],
        geography=locate(labelled, shapes, stations_file(run)),
        folder=folder,
        backtest_folder=folder,
        stands=stands,
    )


def _shown_files(run: Run, shapes: Path | str) -> list[Path]:
    """List the other files that the page is made from, so that a change in one renews it."""
    paths = [run.report_folder / SCORECARD, shapes, stations_file(run)]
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

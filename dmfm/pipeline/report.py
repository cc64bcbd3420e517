"""The report step: the tables, figures and page, from the stored backtest and forecast."""

import shlex
from pathlib import Path

from dmfm.errors import some
from dmfm.evaluation.result import load_backtest
from dmfm.ingest.side_files import read_names
from dmfm.panel import Panel
from dmfm.pipeline.attachments import find_shapes
from dmfm.pipeline.forecast import published_forecast
from dmfm.pipeline.model_inputs import ModelInputs
from dmfm.pipeline.run import Run
from dmfm.publish.status import Status, read_status
from dmfm.report import publish
from dmfm.report.content import LabelledPanel, ReportContent
from dmfm.report.geography import locate
from dmfm.report.page.writing import Page
from dmfm.runtime.files import checksum, fingerprint
from dmfm.runtime.progress import log, warn
from dmfm.sources.addresses import redact

STALE_FORECAST = "forecast.csv is from other data or settings; `dmfm forecast` renews it"


def write_report(run: Run, panel: Panel, backtest: ModelInputs) -> str:
    """Return the table as text."""
    labelled, folder = LabelledPanel(run.study, panel, read_names(run.study)), run.report_folder
    ahead = ModelInputs.of_forecast(run, panel)
    forecast, status, shapes = published_forecast(run, ahead), read_status(folder), find_shapes(run, panel)
    solved = [backtest, ahead] if forecast else [backtest]
    warnings = [
        *warn([STALE_FORECAST] if not forecast and status.state == "published" else []),
        *panel.provenance.warnings,
        *(warning for model_inputs in solved for warning in model_inputs.warnings),
        *(status.warnings if forecast else []),
        *warn(_nameless(labelled)),
    ]
    key = fingerprint(
        [model_inputs.key for model_inputs in solved],
        publish.without_secrets(run.study),
        panel.provenance,
        (panel.origins, panel.destinations, labelled.names),
        (status.forecast, status.reasons, warnings),
        [checksum(path) for path in _shown_files(run, shapes) if path.is_file()],
    )
    with run.holding_reports():
        manifest = publish.current_manifest(folder, key)
        changed = manifest is None
        log.info("Writing the report" if changed else "The report is up to date")
        if manifest is None:
            content = ReportContent(
                study=run.study,
                panel=panel,
                names=labelled.names,
                result=load_backtest(run.store.backtest),
                forecast=forecast,
                warnings=[*dict.fromkeys(warnings), *(f"the forecast is held: {r}" for r in status.reasons)],
                command=_command(run, with_forecast=bool(forecast)),
            )
            manifest = publish.publish(
                content, _page(run, labelled, status, warnings, shapes), key, run.timings
            )
        publish.add_to_history(folder, manifest, changed)
        return manifest.table


def renew_page(run: Run, panel: Panel) -> None:
    """After a forecast alone. The tables and figures stay as the last report left them."""
    labelled, shapes = LabelledPanel(run.study, panel, read_names(run.study)), find_shapes(run, panel)
    with run.holding_reports():
        status = read_status(run.report_folder)
        warnings = [*panel.provenance.warnings, *status.warnings, *_nameless(labelled)]
        publish.renew_page(_page(run, labelled, status, warnings, shapes))


def _page(run: Run, labelled: LabelledPanel, status: Status, warnings: list[str], shapes: Path | str) -> Page:
    return Page(
        labelled=labelled,
        status=status,
        warnings=[warning for warning in dict.fromkeys(warnings) if warning not in status.reasons],
        geography=locate(labelled, shapes),
        folder=run.report_folder,
        comparison=None,
        backtest_folder=run.report_folder,
    )


def _shown_files(run: Run, shapes: Path | str) -> list[Path]:
    """Those that the page draws on, beside the series and the results."""
    stations = run.study.source.stations
    return [
        run.report_folder / "live.csv",
        *([shapes] if isinstance(shapes, Path) else []),
        *([run.study.path(stations)] if stations else []),
    ]


def _nameless(labelled: LabelledPanel) -> list[str]:
    panel, names = labelled.panel, labelled.names
    nameless = [
        place
        for place in dict.fromkeys(panel.origins + panel.destinations)
        if place not in (*names, panel.pool)
    ]
    return [f"names in [series] has no entry for {some(nameless)}"] if names and nameless else []


def _command(run: Run, with_forecast: bool) -> str:
    source = ["--source", redact(run.access.source)] if run.access.source else []
    verb = "run" if with_forecast and not run.flags else "backtest"
    return shlex.join(["dmfm", verb, run.study.argument, *source, *run.flags])

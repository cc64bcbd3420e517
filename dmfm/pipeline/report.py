"""The report step: the tables, figures and page, from the stored backtest and forecast."""

import shlex
from pathlib import Path

from dmfm.archive.status import read_status
from dmfm.errors import some
from dmfm.evaluation.result import load_backtest
from dmfm.files import checksum, fingerprint
from dmfm.panel import Panel
from dmfm.pipeline.attachments import find_shapes
from dmfm.pipeline.forecast import published_outlook
from dmfm.pipeline.problem import Problem
from dmfm.pipeline.run import Run
from dmfm.progress import log, warn
from dmfm.reading.side_files import read_names
from dmfm.report import publish
from dmfm.report.findings import Findings
from dmfm.sources.addresses import redact


def write_report(run: Run, panel: Panel, backtest: Problem) -> str:
    """Return the table as text. The report shows the forecast if the published one is current."""
    study, folder, names = run.study, run.report_folder, read_names(run.study)
    forecast = Problem.of_forecast(run, panel)
    outlook = published_outlook(run, forecast)
    status = read_status(folder)
    if not outlook and status.state == "published":
        log.warning("forecast.csv is from other data or settings; `dmfm forecast` renews it")
    solved = [backtest, forecast] if outlook else [backtest]
    warnings = [
        *panel.provenance.warnings,
        *(warning for problem in solved for warning in problem.warnings),
        *(status.warnings if outlook else []),
        *(f"the forecast is held: {reason}" for reason in status.reasons),
        *warn(_nameless(panel, names)),
    ]
    shapes = find_shapes(run, replaced=any(file.replaced for file in panel.provenance.inputs))
    key = fingerprint(
        [problem.key for problem in solved],
        publish.without_secrets(study),
        panel.provenance,
        (panel.origins, panel.destinations, names),
        checksum(shapes) if isinstance(shapes, Path) else None,
        warnings,
    )
    with run.holding_reports():
        manifest = publish.current_manifest(folder, key)
        changed = manifest is None
        log.info("Writing the report" if changed else "The report is up to date")
        if manifest is None:
            findings = Findings(
                study=study,
                panel=panel,
                names=names,
                result=load_backtest(run.store.backtest),
                outlook=outlook,
                shapes=shapes,
                warnings=list(dict.fromkeys(warnings)),
                command=_command(run, with_forecast=bool(outlook)),
            )
            manifest = publish.publish(findings, folder, key, run.timings)
        publish.add_to_history(folder, manifest, changed)
        return manifest.table


def _nameless(panel: Panel, names: dict[str, str]) -> list[str]:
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

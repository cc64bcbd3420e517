"""The flow that runs a study."""

import os
import re
from pathlib import Path
from typing import Any

from dmfm.flows.tasks import forwarded, step, task_mapper
from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event

from dmfm.checks.finding import messages
from dmfm.pipeline.backtest import backtest_dataset
from dmfm.pipeline.forecast import forecast_dataset
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.preflight import check_study
from dmfm.pipeline.report import write_report
from dmfm.pipeline.run import Run
from dmfm.pipeline.series import build_dataset
from dmfm.publish.status import Status, read_status
from dmfm.report.tables import escape_markdown
from dmfm.runtime.folders import locked
from dmfm.runtime.progress import log, log_to_stderr
from dmfm.sources.listing import Access
from dmfm.study.files import load_study

HELD_EVENT = "dmfm.forecast.held"


def _speak_for_ourselves() -> None:
    """The command line keeps Prefect's own lines off the terminal. Otherwise ours appear among them."""
    if os.environ.get("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL") == "CRITICAL":
        log_to_stderr()


def _announce(flow: Any, flow_run: Any, state: Any) -> None:
    """A scheduled run has no command line to say how it ended."""
    _speak_for_ourselves()
    if flow_run.deployment_id and state.is_completed():
        log.info("The run is finished")
    elif flow_run.deployment_id:
        log.warning("the run %s: %s", "crashed" if state.is_crashed() else "failed", state.message)


@flow(
    name="dmfm",
    persist_result=False,
    on_completion=[_announce],
    on_failure=[_announce],
    on_crashed=[_announce],
)
def run_study(
    study: str,
    data_dir: str = "data",
    reports_dir: str = "reports",
    source: str | None = None,
    offline: bool = False,
    discard_raw: bool = False,
    dask: str | None = None,
    force: bool = False,
) -> str:
    """Fetch, aggregate, backtest, forecast and report; return the table as text.

    The arguments are those of `dmfm run`. `source` defaults to the environment variable DMFM_SOURCE. If the
    forecast is held, the report is still written, the event dmfm.forecast.held is emitted, and the run fails.
    """
    _speak_for_ourselves()
    access = Access(
        source=source or os.environ.get("DMFM_SOURCE"),
        network="never" if offline else "check",
        discard_raw=discard_raw,
        shared_disk=not dask,
    )
    run = Run(load_study(study), Path(data_dir), Path(reports_dir), access, command="run", force=force)
    check_study(run.study)
    with forwarded() as warnings, locked(run.store.folder):
        with run.failure_shown_in_status(), task_mapper(dask) as mapper:
            panel = step("series", build_dataset, run, tally_files(run, mapper))
            step("backtest", backtest_dataset, run, panel, mapper if dask else None)
        try:
            step("forecast", forecast_dataset, run, panel)
        finally:
            if (status := read_status(run.report_folder)).state == "held":
                _emit_hold(run, status)
            table = step("report", write_report, run, panel)
            _store_artifact(run, status, warnings)
    return str(table)


def _emit_hold(run: Run, status: Status) -> None:
    emit_event(
        HELD_EVENT,
        resource={"prefect.resource.id": f"dmfm.study.{run.study.name}"},
        payload={
            "study": run.study.name,
            "last_period": status.last_period,
            "reasons": messages(status.findings, "hold"),
        },
    )


def _store_artifact(run: Run, status: Status, warnings: list[str]) -> None:
    others = [
        warning for warning in dict.fromkeys(warnings) if warning not in messages(status.findings, "hold")
    ]
    notes = [
        "\n".join([f"## {title}\n", *(f"- {escape_markdown(line)}" for line in lines)])
        for title, lines in (
            ("The forecast is held", messages(status.findings, "hold")),
            ("Warnings", others),
        )
        if lines
    ]
    table = (run.report_folder / "rmse.md").read_text(encoding="utf-8")
    key = "-".join([*re.findall(r"[a-z0-9]+", run.study.name.lower()), "rmse"])
    create_markdown_artifact("\n\n".join([*notes, table]), key=key)

"""The flow that runs a study: the pipeline's own sequence, with each stage as a Prefect task."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dmfm.flows.tasks import as_task, forwarded, task_mapper
from prefect import flow, runtime
from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event

from dmfm.checks.finding import holds
from dmfm.pipeline.guard import record_failure
from dmfm.pipeline.run import Request, Run
from dmfm.pipeline.sequence import Runner, execute
from dmfm.publish.status import Status, read_status
from dmfm.report.tables import escape_markdown
from dmfm.runtime.parallel import Mapper
from dmfm.runtime.progress import log, log_to_stderr
from dmfm.sources.listing import Access
from dmfm.study.files import study_name

HELD_EVENT = "dmfm.forecast.held"


class PrefectRunner(Runner):
    def __init__(self, dask: str | None, warnings: list[str]) -> None:
        self._dask, self._warnings = dask, warnings

    @contextmanager
    def mappers(self) -> Iterator[tuple[Mapper, Mapper | None]]:
        with task_mapper(self._dask) as mapper:
            yield mapper, mapper if self._dask else None

    def stage(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return as_task(name, name)(partial(function, *arguments))

    def on_report(self, run: Run) -> None:
        """Publish the score table as a Prefect artifact, with warnings and why any forecast is withheld."""
        reasons = list(map(str, holds(read_status(run.report_folder).findings)))
        others = [warning for warning in dict.fromkeys(self._warnings) if warning not in reasons]
        notes = [
            "\n".join([f"## {title}\n", *(f"- {escape_markdown(line)}" for line in lines)])
            for title, lines in (("The forecast is held", reasons), ("Warnings", others))
            if lines
        ]
        table = (run.report_folder / "rmse.md").read_text(encoding="utf-8")
        key = "-".join([*re.findall(r"[a-z0-9]+", run.study.name.lower()), "rmse"])
        create_markdown_artifact("\n\n".join([*notes, table]), key=key)

    def on_hold(self, study: str, status: Status) -> None:
        _emit_hold(study, status)


def _emit_hold(study: str, status: Status) -> None:
    record = status.as_record()
    payload = {"study": study} | {key: record[key] for key in ("last_period", "reasons", "findings")}
    emit_event(HELD_EVENT, resource={"prefect.resource.id": f"dmfm.study.{study}"}, payload=payload)


def _log_to_terminal() -> None:
    """Print our own log if the command line has silenced Prefect's. Otherwise Prefect prints our lines."""
    if os.environ.get("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL") == "CRITICAL":
        log_to_stderr()


def _announce(flow: Any, flow_run: Any, state: Any) -> None:
    """Log how a scheduled run ended, since it has no command line to say so."""
    _log_to_terminal()
    if flow_run.deployment_id and state.is_completed():
        log.info("The run is finished")
    elif flow_run.deployment_id:
        log.warning("%s", _describe_end(state))


def _record_interruption(flow: Any, flow_run: Any, state: Any) -> None:
    """Write a killed or cancelled run's failure to the study's status, and emit dmfm.forecast.held."""
    given = flow_run.parameters
    data, reports = Path(given.get("data_dir", "data")), Path(given.get("reports_dir", "reports"))
    request = Request(command="run", argument=given["study"], data_dir=data, reports_dir=reports)
    _emit_hold(study_name(request.argument), record_failure(request, _describe_end(state)))


def _describe_end(state: Any) -> str:
    ending = "failed" if state.is_failed() else "crashed" if state.is_crashed() else "was cancelled"
    return f"the run {ending}: {state.message}" if state.message else f"the run {ending}"


@flow(
    name="dmfm",
    flow_run_name=lambda: study_name(runtime.flow_run.parameters["study"]),
    persist_result=False,
    on_completion=[_announce],
    on_failure=[_announce],
    on_crashed=[_record_interruption, _announce],
    on_cancellation=[_record_interruption, _announce],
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

    The arguments are those of `dmfm run`. `source` defaults to the environment variable DMFM_SOURCE. A run
    that does not publish emits the event dmfm.forecast.held and fails. A held run still writes its report.
    """
    _log_to_terminal()
    source = source or os.environ.get("DMFM_SOURCE")
    access = Access(source, "never" if offline else "check", discard_raw, shared_disk=not dask)
    data, reports = Path(data_dir), Path(reports_dir)
    request = Request(
        command="run", argument=study, data_dir=data, reports_dir=reports, access=access, force=force
    )
    with forwarded() as warnings:
        return execute(request, PrefectRunner(dask, warnings)).table

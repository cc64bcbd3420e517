"""The flow that runs a study: the pipeline's own sequence, with each stage as a Prefect task."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dmfm.flows.tasks import as_task, forwarded, task_mapper
from prefect import flow, get_client, runtime
from prefect.artifacts import create_markdown_artifact
from prefect.context import FlowRunContext
from prefect.events import emit_event

from dmfm.checks.finding import holds
from dmfm.errors import InputError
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
WORKERS_FOLDER = re.compile(r"tmp\w{8}prefect")  # which a process worker makes for a run, and then deletes
_alerted: set[str] = set()  # the flow runs that have emitted it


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
        _alerted.add(str(runtime.flow_run.id))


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
    request = Request(command="run", argument=str(given["study"]), data_dir=data, reports_dir=reports)
    _emit_hold(study_name(request.argument), record_failure(request, _describe_end(state)))


def _record_unseen_failure(flow: Any, flow_run: Any, state: Any) -> None:
    """Do the same for a failure that the run itself did not see, such as a timeout."""
    if str(flow_run.id) not in _alerted:
        _record_interruption(flow, flow_run, state)
    _alerted.discard(str(flow_run.id))


def _require_lasting_folders(request: Request) -> None:
    """Refuse relative folders on a work pool whose runs do not keep their working folder."""
    flow_run = getattr(FlowRunContext.get(), "flow_run", None)
    if not (flow_run and flow_run.work_pool_name) or (
        request.data_dir.is_absolute() and request.reports_dir.is_absolute()
    ):
        return
    with get_client(sync_client=True) as client:
        is_container = client.read_work_pool(flow_run.work_pool_name).type != "process"
    if is_container or any(map(WORKERS_FOLDER.fullmatch, Path.cwd().parts)):
        raise InputError(
            "a worker deletes its working folder after a run; give absolute paths as data_dir and reports_dir"
        )


def _describe_end(state: Any) -> str:
    ending = "failed" if state.is_failed() else "crashed" if state.is_crashed() else "was cancelled"
    return f"the run {ending}: {state.message}" if state.message else f"the run {ending}"


@flow(
    name="dmfm",
    flow_run_name=lambda: study_name(str(runtime.flow_run.parameters["study"])),
    persist_result=False,
    on_completion=[_announce],
    on_failure=[_record_unseen_failure, _announce],
    on_crashed=[_record_interruption, _announce],
    on_cancellation=[_record_interruption, _announce],
)
def run_study(
    study: str | Path,
    data_dir: str | Path = "data",
    reports_dir: str | Path = "reports",
    source: str | Path | None = None,
    offline: bool = False,
    discard_raw: bool = False,
    dask: str | None = None,
    force: bool = False,
) -> str:
    """Fetch, aggregate, backtest, forecast and report; return the table as text.

    A run that does not publish emits the event dmfm.forecast.held and fails. A held one writes its report.

    Args:
        study: A TOML file, a series in an .npz, or the name of a built-in study.
        data_dir: The working store. On a work pool, give an absolute path.
        reports_dir: Where the results go. On a work pool, give an absolute path.
        source: A folder or address to read the study's files from instead. By default, DMFM_SOURCE.
        offline: Use only what is stored.
        discard_raw: Delete each download once it is aggregated.
        dask: The address of a Dask scheduler to spread the work over, or "local".
        force: Publish the forecast even if a check fails.
    """
    _log_to_terminal()
    source = str(source) if source else os.environ.get("DMFM_SOURCE")
    access = Access(source, "never" if offline else "check", discard_raw, shared_disk=not dask)
    data, reports = Path(data_dir), Path(reports_dir)
    request = Request(
        command="run", argument=str(study), data_dir=data, reports_dir=reports, access=access, force=force
    )
    _require_lasting_folders(request)
    with forwarded() as warnings:
        return execute(request, PrefectRunner(dask, warnings)).table

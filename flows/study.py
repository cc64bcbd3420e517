"""The flow that runs a study."""

import os
import re
from pathlib import Path
from typing import Any

from dmfm.flows.tasks import step, task_mapper
from prefect import flow
from prefect.artifacts import create_markdown_artifact

from dmfm.folders import locked
from dmfm.pipeline.backtest import backtest_panel
from dmfm.pipeline.forecast import forecast_panel
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.preflight import check_study
from dmfm.pipeline.report import write_report
from dmfm.pipeline.run import Run
from dmfm.pipeline.series import build_panel
from dmfm.progress import log, log_to_stderr
from dmfm.sources.listing import Access
from dmfm.study.loading import load_study


def _announce(flow: Any, flow_run: Any, state: Any) -> None:
    """A scheduled run has no command line to say how it ended."""
    if flow_run.deployment_id and state.is_completed():
        log.info("The run is finished")
    elif flow_run.deployment_id:
        log.warning("the run failed: %s", state.message)


@flow(name="dmfm", persist_result=False, on_completion=[_announce], on_failure=[_announce])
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

    The arguments are those of `dmfm run`. `source` defaults to the environment variable DMFM_SOURCE.
    """
    log_to_stderr()
    access = Access(
        source or os.environ.get("DMFM_SOURCE"), "never" if offline else "check", discard_raw, not dask
    )
    run = Run(load_study(study), Path(data_dir), Path(reports_dir), access, is_guarded=True, force=force)
    check_study(run.study)
    with locked(run.store.folder):
        with run.failure_shown_in_status(), task_mapper(dask) as mapper:
            panel = step("series", build_panel, run, tally_files(run, mapper))
            backtest = step("backtest", backtest_panel, run, panel, mapper if dask else None)
        verdict = step("forecast", forecast_panel, run, panel, False)
        table = step("report", write_report, run, panel, backtest)
        key = "-".join([*re.findall(r"[a-z0-9]+", run.study.name.lower()), "rmse"])
        create_markdown_artifact((run.report_folder / "rmse.md").read_text(encoding="utf-8"), key=key)
    verdict.raise_if_held()
    return str(table)

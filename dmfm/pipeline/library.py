"""The ways in from Python: a panel from a study or a DataFrame, without the command line or Prefect."""

import warnings
from pathlib import Path
from typing import Any

from dmfm.checks.registry import checked_panel
from dmfm.errors import DataWarning
from dmfm.ingest.frames import FrameColumns, assemble_frame
from dmfm.pipeline.run import Request
from dmfm.pipeline.sequence import execute
from dmfm.series.counts import changed
from dmfm.series.panel import Panel
from dmfm.sources.listing import Access
from dmfm.time.frequency import infer_calendar


def panel_of_study(study: str, source: str | None, data_dir: Path) -> Panel:
    access = Access(source, "if new")
    request = Request(argument=study, data_dir=data_dir, reports_dir=data_dir, access=access)
    return execute(request).dataset.panel


def panel_of_frame(frame: Any, columns: dict[str, Any], every: str | None) -> Panel:
    assembly = assemble_frame(frame, FrameColumns(**columns), every)
    panel = checked_panel(assembly)
    for finding in panel.provenance.findings:
        warnings.warn(f"{finding} (every row is counted; any keys are a study's)", DataWarning, stacklevel=3)
    return changed(panel, calendar=infer_calendar(assembly.network.timeline.times))

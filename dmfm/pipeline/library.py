"""The ways in from Python: a panel from a study, without the command line or Prefect."""

from pathlib import Path

from dmfm.panel import Panel
from dmfm.pipeline.run import Request
from dmfm.pipeline.sequence import execute
from dmfm.sources.listing import Access


def panel_of_study(study: str, source: str | None, data_dir: Path) -> Panel:
    request = Request(
        argument=study, data_dir=data_dir, reports_dir=data_dir, access=Access(source, "if new")
    )
    return execute(request).dataset.panel

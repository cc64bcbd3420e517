"""An edit to dmfm redoes the stored results that the edited file helped to make, and no others."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import trips

ROOT = Path(__file__).parents[2]
STUDY = '[source]\nfiles = "t.csv"\ntime = "when"\norigin = "from"\ndestination = "to"'
SIGNS_OF_REUSE = {"tally": "0 new or changed", "series": "series is up to", "forecast": "forecast is up to"}


def redone():
    """Forecast with the copy of dmfm in this folder, and return the results that were made again."""
    command = [sys.executable, "-m", "dmfm", "forecast", "s.toml", "--method=Xrw"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {result for result, sign in SIGNS_OF_REUSE.items() if sign not in log}


@pytest.mark.slow
def test_an_edit_redoes_what_depends_on_it(cli):
    for folder in ("dmfm", "flows", "sql"):
        shutil.copytree(ROOT / folder, folder)
    trips().to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY)
    assert redone() == set(SIGNS_OF_REUSE)
    for edited, expected in {
        "dmfm/report/page/page.css": set(),
        "sql/tally.sql": {"tally", "series"},
        "dmfm/checks/rows.py": {"series"},
        "dmfm/series/arrivals.py": {"series", "forecast"},
        "dmfm/estimation/smoothing.py": {"forecast"},
    }.items():
        Path(edited).write_text(Path(edited).read_text("utf-8") + "\n", "utf-8")
        assert redone() == expected, edited

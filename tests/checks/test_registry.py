"""Every check has a code, by which it is documented, reported and set."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import blocks, trips

from dmfm.checks.registry import CHECKS

ROOT = Path(__file__).parents[2]
STUDY = '[source]\nfiles = "t.csv"\ntime = "when"\norigin = "from"\ndestination = "to"\n[checks]\n'


def findings():
    status = json.loads(Path("reports/s/status.json").read_text())
    for key, severity in (("reasons", "hold"), ("warnings", "warn")):
        assert status[key] == [each["message"] for each in status["findings"] if each["severity"] == severity]
    return {finding["code"]: finding for finding in status["findings"]}


def flawed(code):
    """Sixty days of trips with a flaw that this check finds."""
    frame = trips(size=30_000, days=60).sort_values("when")
    is_spoilt = (frame["when"] >= "2024-02-29") & (frame.index % 2 == 0)
    return {
        "blank_values": frame.assign(to=frame["to"].mask(is_spoilt)),
        "volume": frame[~is_spoilt],
        "similar_places": frame.assign(to=frame["to"].mask(frame.index % 999 == 0, "A")),
        "old_data": frame,
    }[code]


@pytest.mark.parametrize(
    ("code", "default"),
    [("blank_values", "hold"), ("similar_places", "warn"), ("old_data", "hold"), ("volume", "warn")],
)
def test_a_check_can_be_set_to_hold_to_warn_or_off(cli, code, default):
    flawed(code).to_csv("t.csv", index=False)
    study = STUDY + ("max_age_days = 3\n" if code == "old_data" else "")
    for setting in (None, "hold", "warn", "off"):
        Path("s.toml").write_text(study + (f'{code} = "{setting}"' if setting else ""))
        severity = setting or default
        said = cli("forecast", "s.toml", "--method=Xrw", status=3 if severity == "hold" else 0).err
        assert findings().get(code, {"severity": "off"})["severity"] == severity
        assert (f"[{code}]" in said) == (f"[{code}]" in cli("status", "s.toml").out) == (severity != "off")
        assert (f"<code>{code}</code>" in Path("reports/s/index.html").read_text()) == (severity != "off")
        assert not setting or "The series is up to date" in said


def test_a_finding_names_its_periods_and_places(cli):
    pd.concat([flawed("blank_values"), flawed("old_data")[:1].assign(to="A")]).to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY)
    cli("forecast", "s.toml", status=3)
    assert findings()["blank_values"]["periods"] == ["2024-02-29"] * 2
    assert findings()["similar_places"]["places"] == ["a", "A"]


@pytest.mark.parametrize(
    ("line", "hint"),
    [('volumes = "off"', "'volume'"), ("max_age_day = 3", "'max_age_days'"), ('volume = "of"', "'off'")],
)
def test_a_misspelt_code_or_setting_is_refused(cli, line, hint):
    Path("s.toml").write_text(STUDY + line)
    assert f"did you mean {hint}" in cli("forecast", "s.toml", status=2).err


def test_the_manual_lists_every_code_and_no_other():
    listed = re.findall(r"^\| `(\w+)` \| (?:hold|warn|fault) ", (ROOT / "docs/checks.md").read_text(), re.M)
    assert sorted(listed) == sorted(CHECKS)


def test_a_new_check_is_one_function_and_one_line(cli):
    """It follows the architecture page, in a copy of the project."""
    for folder in ("dmfm", "sql"):
        shutil.copytree(ROOT / folder, folder)
    page, places, registry = (
        ROOT / "docs/architecture.md",
        *(Path(f"dmfm/checks/{name}.py") for name in ("places", "registry")),
    )
    places.write_text(places.read_text("utf-8") + blocks(page, "python")[-1], "utf-8")
    registry.write_text(
        registry.read_text().replace("CHECKS = {\n", "CHECKS = {\n" + blocks(page, "text")[-1])
    )
    trips().to_csv("t.csv", index=False)
    for destination, setting, status in (("to", "", 0), ("from", "", 3), ("from", 'round_trips = "warn"', 0)):
        Path("s.toml").write_text(STUDY.replace('"to"', f'"{destination}"') + setting)
        done = subprocess.run(
            [sys.executable, "-m", "dmfm", "forecast", "s.toml", "--method=Xrw"], capture_output=True
        )
        assert done.returncode == status and ("round_trips" in findings()) == (destination == "from")

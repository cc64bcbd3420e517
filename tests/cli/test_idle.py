import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import trips

from dmfm.cli.prefect_settings import names_a_server

STUDY = """[source]
files = ["t*.csv"]
time = "when"
origin = "from"
destination = "to"
[backtest]
methods = ["iAR"]
"""


@pytest.fixture
def no_server(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.setenv("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    for name in ("PREFECT_API_URL", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
        monkeypatch.delenv(name, raising=False)


def test_only_a_run_with_work_to_do_is_a_flow(cli, no_server, monkeypatch):
    monkeypatch.setattr("dmfm.cli.commands._as_a_flow", lambda *arguments: sys.exit("a flow"))
    trips().to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY)
    cli("backtest", "s.toml")
    with pytest.raises(SystemExit, match="a flow"):
        cli("run", "s.toml")
    cli("forecast", "s.toml")
    assert "iAR" in cli("run", "s.toml").out + cli("run", "s.toml").out
    history = Path("reports/s/history.jsonl").read_text().splitlines()
    assert len(history) == 3 and not json.loads(history[-1])["changed"]

    Path("s.toml").write_text(STUDY + "[checks]\nmax_age_days = 3\n")
    assert "max_age_days" in cli("run", "s.toml", status=3).err
    trips(1).to_csv("t2.csv", index=False)
    with pytest.raises(SystemExit, match="a flow"):
        cli("run", "s.toml")


def test_a_run_leads_with_the_forecast_and_its_past_errors(cli, no_server):
    trips().to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY + "[forecast]\nhorizon = 9\n")
    cli("backtest", "s.toml")
    cli("forecast", "s.toml")
    verdict, _, forecast, table, *_ = cli("run", "s.toml").out.split("\n\n")
    assert verdict.startswith("Tested on the recent past") and verdict.endswith("for a seasonal mean.")
    totals = pd.read_csv("reports/s/totals.csv").query("level == 'network'")
    method = next(name for name in totals if f"{name}-lo-80" in totals)
    first = totals[["ds", method, f"{method}-lo-80", f"{method}-hi-80"]].iloc[0]
    assert forecast.splitlines()[1].split() == "{} {:.0f} ({:.0f} to {:.0f})".format(*first).split()
    assert forecast.endswith(f"{totals[method].sum():.0f} in all") and table.startswith("method")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("profiles.toml", 'active = "a"\n[profiles.a]\nPREFECT_API_URL = "u"', True),
        ("profiles.toml", 'active = "b"\n[profiles.a]\nPREFECT_API_URL = "u"', False),
        ("prefect.toml", 'api.url = "u"', True),
        ("pyproject.toml", '[tool.prefect]\napi.url = "u"', True),
        ("pyproject.toml", '[project]\nname = "u"', False),
        (".env", "PREFECT_API_URL=u", True),
    ],
)
def test_a_server_is_found_wherever_prefect_looks(no_server, name, text, expected):
    Path(name).write_text(text)
    assert names_a_server() == expected

import json
from pathlib import Path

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
    monkeypatch.setattr("dmfm.cli.commands._as_a_flow", lambda *arguments: "a flow")
    trips().to_csv("t.csv", index=False)
    Path("s.toml").write_text(STUDY)
    cli("backtest", "s.toml")
    assert "a flow" in cli("run", "s.toml").out
    cli("forecast", "s.toml")
    assert "iAR" in cli("run", "s.toml").out + cli("run", "s.toml").out
    history = Path("reports/s/history.jsonl").read_text().splitlines()
    assert len(history) == 3 and not json.loads(history[-1])["changed"]

    Path("s.toml").write_text(STUDY + "[checks]\nmax_age_days = 3\n")
    assert "max_age_days" in cli("run", "s.toml", status=3).err
    trips(1).to_csv("t2.csv", index=False)
    assert "a flow" in cli("run", "s.toml").out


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

"""Whatever stops a run reaches the status, the history and the page."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import trips

STUDY = """name = "bikes"
[source]
files = "t.csv"
time = "when"
origin = "from"
destination = "to"
[regressors]
file = "rain.csv"
time = "day"
columns = ["mm"]
[backtest]
methods = ["Xrw"]
"""
REPORT = Path("reports/bikes")
RAIN = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=130), "mm": 1})
MISHAPS = {
    "the regressors lose a column": (lambda: RAIN[["day"]].to_csv("rain.csv"), "has no column 'mm'"),
    "the regressors lose their rows": (lambda: RAIN[:0].to_csv("rain.csv"), "no rows below its header"),
    "the regressors are deleted": (Path("rain.csv").unlink, "rain.csv, which does not exist"),
    "the trips are deleted": (Path("t.csv").unlink, "no file matches"),
    "the study is misspelt": (lambda: Path("s.toml").write_text(STUDY + "lats = 3"), "did you mean 'last'"),
}


@pytest.fixture(autouse=True)
def files(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.setattr("dmfm.report.figures.write_figures", lambda *arguments: {})
    trips(size=20_000).to_csv("t.csv", index=False)
    RAIN.to_csv("rain.csv")
    Path("s.toml").write_text(STUDY)


def status(cli):
    return json.loads(cli("status", "s.toml", "--json").out)


def history():
    return [json.loads(line) for line in (REPORT / "history.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("command", ["forecast", "run"])
@pytest.mark.parametrize("case", MISHAPS)
def test_an_error_holds_the_forecast_until_it_is_mended(cli, command, case):
    cli("forecast", "s.toml")
    cli("backtest", "s.toml")
    published, inputs = status(cli), {path: path.read_bytes() for path in Path().glob("*.*")}
    spoil, cause = MISHAPS[case]
    spoil()
    assert cause in cli(command, "s.toml", status=2).err
    held, (report, failure) = status(cli), history()
    assert (held["state"], held["forecast"]) == ("held", published["forecast"])
    assert cause in held["reasons"][0] and [each["code"] for each in held["findings"]] == ["error"]
    assert (failure["state"], failure["findings"], failure["until"]) == (
        "failed",
        held["findings"],
        report["until"],
    )
    assert "<code>error</code>" in (REPORT / "index.html").read_text()
    for path, content in inputs.items():
        path.write_bytes(content)
    cli("forecast", "s.toml")
    assert status(cli)["state"] == "published" and "is held" not in (REPORT / "index.html").read_text()


def test_a_first_run_that_fails_leaves_a_status(cli):
    Path("t.csv").unlink()
    cli("run", "s.toml", status=2)
    assert (status(cli)["state"], history()[0]["state"], history()[0]["until"]) == ("held", "failed", None)


def test_a_bug_is_recorded_and_raised(cli, monkeypatch):
    cli("forecast", "s.toml")
    monkeypatch.setattr("dmfm.pipeline.model_inputs.forecast_ahead", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("forecast", "s.toml", "--horizon=2")
    assert status(cli)["reasons"] == ["ZeroDivisionError: division by zero"]


def test_a_held_forecast_has_a_line_of_history(cli):
    Path("s.toml").write_text(STUDY + "[checks]\nmax_age_days = 3")
    cli("forecast", "s.toml", status=3)
    assert [(line["state"], line["findings"][0]["code"]) for line in history()] == [("held", "old_data")]


def test_a_command_that_does_not_publish_leaves_the_status_alone(cli):
    cli("forecast", "s.toml")
    Path("t.csv").unlink()
    cli("ingest", "s.toml", status=2)
    cli("backtest", "s.toml", status=2)
    assert status(cli)["state"] == "published" and [line["state"] for line in history()] == ["failed"]


def test_an_error_after_a_hold_keeps_the_reason_for_the_hold(cli):
    Path("s.toml").write_text(STUDY + "[checks]\nmax_age_days = 3")
    cli("forecast", "s.toml", status=3)
    Path("t.csv").unlink()
    cli("forecast", "s.toml", status=2)
    assert [finding["code"] for finding in status(cli)["findings"]] == ["error", "old_data"]

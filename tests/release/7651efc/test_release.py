"""What the release 7651efc wrote still opens. These tests stay for good."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_forecasts_as_released
from numpy.testing import assert_array_equal

import dmfm

WRITTEN = Path(__file__).with_name("written")
REPORT = Path("reports/daily")


@pytest.fixture(autouse=True)
def a_copy(cli):
    shutil.copytree(WRITTEN, ".", dirs_exist_ok=True)


def json_in(path):
    return json.loads(Path(path).read_text("utf-8"))


@pytest.mark.parametrize("name", sorted(path.stem for path in WRITTEN.glob("fits/*.npz")))
def test_a_fit_forecasts_as_it_did_and_can_be_saved_again(name):
    fit = dmfm.load(f"fits/{name}.npz")
    fit.save("again.npz")
    for loaded in (fit, dmfm.load("again.npz")):
        forecast = loaded.forecast(6, np.full(6, 0.5)) if name == "dmfmx-days" else loaded.forecast(6)
        assert_forecasts_as_released(name, loaded, forecast, "values", rtol=1e-5)


@pytest.mark.parametrize("name", ["daily", "half-hourly"])
def test_tallies_give_the_same_series_and_warnings_without_their_raw_files(cli, name):
    Path(f"data/{name}/series.npz").unlink()
    result = cli("ingest", f"{name}.toml", "--offline")
    assert "24,000 rows read" in result.out and "read as cp1252" in result.err
    ours, theirs = np.load(f"data/{name}/series.npz"), np.load(WRITTEN / f"data/{name}/series.npz")
    for key in ("values", "times", "origins", "destinations"):
        assert_array_equal(ours[key], theirs[key])


def test_a_stored_series_is_a_study_and_keeps_its_hold(cli):
    assert "blank place" in cli("forecast", "data/daily/series.npz", status=3).err
    assert "cp1252" in cli("forecast", "data/half-hourly/series.npz", "--method=SeasonalNaive").err
    assert pd.read_csv("reports/series/forecast.csv")["ds"].min() == "2023-02-28 07:00"


def test_the_status_reads_as_it_was_written(cli):
    stored, shown = json_in(REPORT / "status.json"), json.loads(cli("status", "daily.toml", "--json").out)
    del stored["format_version"]
    assert stored["state"] == "held" and stored["warnings"] and {key: shown[key] for key in stored} == stored


def test_a_held_report_folder_is_carried_on_with_its_archive(cli):
    cli("forecast", "daily.toml", "--offline", status=3)
    assert (REPORT / "forecast.csv").read_bytes() == (WRITTEN / REPORT / "forecast.csv").read_bytes()
    Path("daily.toml").write_text(Path("daily.toml").read_text().replace("2023-02-28", "2023-02-27"))
    cli("forecast", "daily.toml", "--offline")
    cli("backtest", "daily.toml", "--offline")
    issued = sorted(REPORT.glob("issued/*"))
    assert len(issued) == 3 and all(path.read_bytes() == (WRITTEN / path).read_bytes() for path in issued[:2])
    assert list(pd.read_csv(REPORT / "live.csv")["periods"]) == [2, 2, 2, 2, 1, 1, 1]
    history = (REPORT / "history.jsonl").read_text().splitlines()
    assert history[:1] == (WRITTEN / REPORT / "history.jsonl").read_text().splitlines()
    assert all(set(json.loads(history[0])) <= set(json.loads(line)) for line in history)
    for name in ("rmse.csv", "forecast.csv", "totals.csv", "live.csv"):
        assert set(pd.read_csv(WRITTEN / REPORT / name)) <= set(pd.read_csv(REPORT / name))
    for name in ("manifest.json", "status.json"):
        assert set(json_in(WRITTEN / REPORT / name)) <= set(json_in(REPORT / name))

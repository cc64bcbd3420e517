"""What the release, 605d09d, wrote still opens. These tests stay for good. See write.py."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_forecasts_as_released
from numpy.testing import assert_allclose, assert_array_equal

import dmfm

WRITTEN = Path(__file__).with_name("written")


@pytest.fixture(autouse=True)
def a_copy(cli):
    shutil.copytree(WRITTEN, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", sorted(path.stem for path in WRITTEN.glob("fits/*.npz")))
def test_a_fit_forecasts_as_it_did_and_can_be_saved_again(name):
    fit = dmfm.load(f"fits/{name}.npz")
    fit.save("again.npz")
    for loaded in (fit, dmfm.load("again.npz")):
        forecast = loaded.forecast(6, np.ones(6)) if name == "dmfmx-days" else loaded.forecast(6)
        assert_forecasts_as_released(name, loaded, forecast, "array_0", atol=1e-9)


@pytest.mark.parametrize("name", ["daily", "hourly"])
def test_tallies_give_the_same_series_without_their_raw_files(cli, name):
    Path(f"data/{name}/series.npz").unlink()
    assert "16,000 rows read" in cli("ingest", f"{name}.toml", "--offline").out
    ours, theirs = np.load(f"data/{name}/series.npz"), np.load(WRITTEN / f"data/{name}/series.npz")
    for key in ("values", "times", "origins", "destinations"):
        assert_array_equal(ours[key], theirs[key])


def test_a_stored_series_is_a_study(cli):
    cli("forecast", "data/hourly/series.npz", "--method=SeasonalNaive")
    assert sorted(set(pd.read_csv("reports/series/forecast.csv")["ds"])) == [
        f"2023-03-01 0{hour}:00" for hour in (7, 8, 9)
    ]


def test_a_report_folder_is_carried_on(cli):
    cli("forecast", "daily.toml")
    cli("backtest", "daily.toml")
    ours, theirs = Path("reports/daily"), WRITTEN / "reports/daily"
    history = (ours / "history.jsonl").read_text().splitlines()
    assert history[:1] == (theirs / "history.jsonl").read_text().splitlines() and len(history) == 2
    for name in ("rmse.csv", "forecast.csv", "forecast.parquet", "forecasts.parquet"):
        read = pd.read_csv if name.endswith(".csv") else pd.read_parquet
        new, old = read(ours / name), read(theirs / name)
        assert len(new) == len(old) and set(old) <= set(new)
    paper = ["MFMLSE", "Xrw"]
    new, old = (pd.read_csv(folder / "rmse.csv", index_col=0).loc[paper, "rmse"] for folder in (ours, theirs))
    assert_allclose(new, old)
    new, old = (json.loads((folder / "manifest.json").read_text()) for folder in (ours, theirs))
    assert set(old) <= set(new) and set(old["outputs"]) <= set(new["outputs"])
    assert new["rows"] == old["rows"] and new["inputs"] == old["inputs"]


def test_a_tally_without_its_raw_file_serves_the_periods_that_it_can(cli):
    study = Path("hourly.toml").read_text()
    for every in ("day", "month"):
        Path("hourly.toml").write_text(study.replace('"hour"', f'"{every}"'))
        cli("ingest", "hourly.toml", "--offline")
        assert np.load("data/hourly/series.npz")["values"].sum() == 1922
    Path("hourly.toml").write_text(study.replace('"hour"', '"30min"'))
    assert "no sound copy is stored" in cli("ingest", "hourly.toml", "--offline", status=2).err


def test_the_release_s_forecast_has_a_status_and_enters_the_archive(cli):
    status = json.loads(cli("status", "daily.toml", "--json").out)
    assert (status["state"], status["last_period"]) == ("published", "2023-02-28")
    cli("forecast", "daily.toml")
    first = pd.read_parquet(min(Path("reports/daily/issued").iterdir()))
    assert first.drop(columns=["cutoff", "issued_at"]).equals(
        pd.read_parquet(WRITTEN / "reports/daily/forecast.parquet")
    )

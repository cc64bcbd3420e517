"""What the release 6675d5b wrote still opens. These tests stay for good."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.evaluation.result import load_backtest

WRITTEN = Path(__file__).with_name("written")
STUDIES = ["dense", "sparse"]


@pytest.fixture(autouse=True)
def a_copy(cli):
    shutil.copytree(WRITTEN, ".", dirs_exist_ok=True)


def one_more_day(name):
    study = Path(f"{name}.toml")
    study.write_text(study.read_text().replace("2023-01-29", "2023-01-30"))
    return study


def rows_of(table, folder=Path()):
    with closing(sqlite3.connect(f"{(folder / 'forecasts.db').resolve().as_uri()}?mode=ro", uri=True)) as db:
        return pd.read_sql(f"SELECT * FROM {table}", db)


def stored_counts(name):
    arrays = np.load(f"fits/{name}.npz")
    return next(arrays[key] for key in ("values", "values.2", "values.0") if key in arrays)


@pytest.mark.parametrize("name", sorted(path.stem for path in WRITTEN.glob("fits/*.npz")))
def test_a_fit_forecasts_as_it_did_and_can_be_saved_again(name):
    fit, (mean, *bounds) = dmfm.load(f"fits/{name}.npz"), np.load("forecasts.npz")[name]
    fit.save("again.npz")
    for loaded in (fit, dmfm.load("again.npz")):
        forecast = loaded.forecast(4, np.full(4, 0.5)) if name == "days" else loaded.forecast(4)
        if isinstance(loaded, dmfm.DMFMXFit):  # it is fitted again to its stored data, by today's model
            assert_array_equal(loaded._history.counts.stored, stored_counts(name))
            assert_allclose(forecast.mean.sum(), mean.sum(), rtol=0.02 if mean.mean() > 1 else 0.4)
        else:
            assert_allclose(forecast.mean, mean, rtol=1e-4)
        # A model of counts has its intervals calibrated by today's rules, and a whole number may tip over.
        tolerance = {"rtol": 1e-6} if name == "linear" else {"rtol": 0.15, "atol": 1}
        assert_allclose(forecast.interval(80), bounds, **tolerance)


@pytest.mark.parametrize("name", STUDIES)
def test_tallies_give_the_same_counts_without_their_raw_files(cli, name):
    counts = Path(f"data/{name}/counts.parquet")
    counts.unlink()
    assert "1,100 rows read" in cli("ingest", f"{name}.toml", "--offline").out
    pd.testing.assert_frame_equal(pd.read_parquet(counts), pd.read_parquet(WRITTEN / counts))


@pytest.mark.parametrize(("name", "file"), [("dense", "series"), ("sparse", "sparse")])
def test_a_stored_series_is_a_study(cli, name, file):
    cli("forecast", f"data/{name}/{file}.npz", "--horizon=2")
    ours = pd.read_csv(f"reports/{file}/forecast.csv")
    theirs = pd.read_csv(WRITTEN / f"reports/{name}/forecast.csv")
    assert_array_equal(ours[["unique_id", "ds"]], theirs[["unique_id", "ds"]])
    assert_allclose(ours.DMFMX.sum(), theirs.DMFMX.sum(), rtol=0.05 if name == "dense" else 0.1)


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_backtest_has_its_scores(name):
    ours = load_backtest(Path(f"data/{name}/backtest.npz")).scores
    theirs = pd.read_csv(f"reports/{name}/rmse.csv", index_col="method").drop(columns="note")
    assert_allclose(ours[theirs.columns], theirs, rtol=1e-8)


@pytest.mark.parametrize("name", STUDIES)
def test_a_report_folder_is_carried_on_with_its_archive(cli, name):
    report = Path("reports", name)
    stored = json.loads((report / "status.json").read_text())
    shown = json.loads(cli("status", f"{name}.toml", "--json").out)
    assert all(shown[key] == stored[key] for key in stored if key != "format_version")
    cli("forecast", one_more_day(name), "--offline")
    cli("backtest", f"{name}.toml", "--offline")
    issued = sorted(report.glob("issued/*"))
    assert len(issued) == 3 and all(path.read_bytes() == (WRITTEN / path).read_bytes() for path in issued[:2])
    assert pd.read_csv(report / "live.csv").periods[0] == 2
    for file in ("rmse.csv", "forecast.csv", "totals.csv", "places.csv", "live.csv"):
        assert set(pd.read_csv(WRITTEN / report / file)) <= set(pd.read_csv(report / file))


def test_the_database_keeps_its_rows_and_gets_the_waiting_forecast(cli):
    cli("forecast", one_more_day("dense"), "--offline")
    for table in ("od_forecast", "od_forecast_places"):
        ours, theirs = rows_of(table), rows_of(table, WRITTEN)
        assert ours.cutoff.str[:10].unique().tolist() == ["2023-01-27", "2023-01-29", "2023-01-30"]
        pd.testing.assert_frame_equal(ours[: len(theirs)], theirs)
    assert not list(Path("reports/dense/outbox").iterdir())

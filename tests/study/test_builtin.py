"""The built-in studies, against independent calculations."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import blocks


@pytest.mark.slow
def test_the_case_study_on_a_small_stand_in(cli, shared):
    subprocess.run(
        [sys.executable, shared / "tools/tlc_standin.py", "make", "tlc", "--scale=0.003"],
        check=True,
        capture_output=True,
    )
    cli("ingest", "nyc-taxi", "--source=tlc")
    ours, expected = np.load("data/nyc-taxi/series.npz"), np.load("tlc/expected.npz")
    for key in expected:
        np.testing.assert_array_equal(ours[key].astype(expected[key].dtype), expected[key])
    cli("backtest", "nyc-taxi", "--methods=Xmean")
    table = Path("reports/nyc-taxi/rmse.md").read_text()
    assert "| Paper |" in table and "13.35" in table and "may be stand-ins" in table


@pytest.mark.parametrize(
    ("name", "folder", "trips"),
    [("nyc-taxi-daily", "nyc-taxi-daily", 67_149_838), ("chicago-mornings", "chicago-hourly", 11_255_556)],
)
@pytest.mark.slow
def test_the_real_tables_match_the_reference_and_the_committed_ones(cli, shared, name, folder, trips):
    assert "warning" not in cli("backtest", name, "--source", shared / "data" / folder).err
    assert "warning" not in cli("forecast", name, "--source", shared / "data" / folder).err
    values = np.load(f"data/{name}/series.npz")["values"]
    assert (values.shape, values.sum()) == ((750, 19, 19), trips)
    ours = pd.read_csv(f"reports/{name}/rmse.csv", index_col=0).rmse
    reference = pd.read_csv(shared / f"reference/{name}-rmse.csv", index_col=0).rmse
    reference = reference.drop("MFML2E", errors="ignore")  # it depends on the filter's safeguard
    np.testing.assert_allclose(ours[reference.index], reference, rtol=1e-3)
    assert len(reference) == 15 and ours["MFML2E"] < ours["Xmean"] and ours["DMFMX"] <= 0.9 * ours["MFMLSE"]
    committed = Path(__file__).parents[2] / "reports" / name
    np.testing.assert_allclose(ours, pd.read_csv(committed / "rmse.csv")["rmse"], rtol=1e-5)
    assert Path(f"reports/{name}/rmse.md").read_text() == (committed / "rmse.md").read_text()


@pytest.mark.slow
def test_the_whole_run_on_original_trip_records(cli, shared, host, served):
    """The study on the case study page downloads the TLC's own green-taxi files, here from a local host."""
    paths = sorted(shared.glob("data/tlc/green_tripdata_2023-0[123].parquet"))
    host.files = {path.name: path.read_bytes() for path in paths}
    (study,) = blocks(Path(__file__).parents[2] / "docs/case-study.md", "toml")
    Path("green.toml").write_text(re.sub(r"https://[^/]+", host.url, study))
    done = subprocess.run(
        [sys.executable, "-m", "dmfm", "run", "green.toml"],
        env=served,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and sorted(host.gets()) == sorted(host.files), done.stderr
    series = np.load("data/green/series.npz")
    assert (series["values"].shape, series["values"].sum()) == ((62, 19, 19), 14_188)

    rows = (
        pd.concat(map(pd.read_parquet, paths), keys=[1, 2, 3], names=["month", None])
        .reset_index("month")
        .reset_index(drop=True)
    )
    when, zones = rows["lpep_pickup_datetime"].dt, series["origins"].astype(int)
    is_kept = when.hour.between(7, 9) & (when.month == rows["month"]) & ~(rows["total_amount"] < 0)
    counts = rows[is_kept].groupby([when.floor("D")[is_kept], "PULocationID", "DOLocationID"]).size()
    cells = pd.MultiIndex.from_product([pd.to_datetime(series["times"]), zones, zones])
    np.testing.assert_array_equal(series["values"].ravel(), counts.reindex(cells, fill_value=0))

    scores = pd.read_csv("reports/green/rmse.csv", index_col=0)
    assert (
        list(scores.index[scores["rmse"].isna()]) == ["VAR"] and len(scores) == 18 and "MFMLSE" in done.stdout
    )

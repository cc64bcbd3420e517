"""The built-in studies, against independent calculations."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd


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


def test_the_real_table_matches_the_reference_and_the_committed_one(cli, shared):
    cli("backtest", "nyc-taxi-daily", "--source", shared / "data/nyc-taxi-daily")
    ours = pd.read_csv("reports/nyc-taxi-daily/rmse.csv", index_col=0)
    reference = pd.read_csv(shared / "reference/nyc-taxi-daily-rmse.csv", index_col=0)["rmse"].drop("MFML2E")
    np.testing.assert_allclose(ours.rmse[reference.index], reference, rtol=1e-3)
    assert ours.rmse["MFML2E"] < ours.rmse["Xmean"] and ours.rmse["DMFMX"] <= 0.9 * ours.rmse["MFMLSE"]
    committed = Path(__file__).parents[2] / "reports/nyc-taxi-daily"
    np.testing.assert_allclose(ours.rmse, pd.read_csv(committed / "rmse.csv")["rmse"], rtol=1e-5)
    assert Path("reports/nyc-taxi-daily/rmse.md").read_text() == (committed / "rmse.md").read_text()

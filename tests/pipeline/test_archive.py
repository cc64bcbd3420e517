"""Every published forecast is kept, and scored as the counts come in."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

REPORT = Path("reports/s")


def live_by_pandas(y, days):
    issued = pd.concat(map(pd.read_parquet, REPORT.glob("issued/*.parquet")))
    issued = issued[issued["issued_at"] == issued.groupby("cutoff")["issued_at"].transform("max")]
    issued["step"] = issued.groupby("cutoff")["ds"].rank(method="dense")
    index = pd.MultiIndex.from_product(
        [days.astype("M8[us]"), list("0123"), list("012")], names=["ds", "origin", "destination"]
    )
    rows = issued.merge(pd.Series(y.ravel(), index, name="y").dropna().reset_index())
    rows["square"] = (rows["y"] - rows["DMFMX"]) ** 2
    for level in (80, 95):
        rows[f"coverage_{level}"] = rows["y"].between(rows[f"DMFMX-lo-{level}"], rows[f"DMFMX-hi-{level}"])
    steps = rows.groupby("step")
    table = steps[["coverage_80", "coverage_95"]].mean()
    return table.assign(periods=steps["ds"].nunique(), rmse_counts=steps["square"].mean() ** 0.5)


def assert_live_is_right(y, days):
    expected = live_by_pandas(y, days)
    assert len(expected) == 7
    assert_allclose(pd.read_csv(REPORT / "live.csv", index_col=0)[expected.columns], expected, rtol=1e-9)


@pytest.mark.slow
def test_live_scores_match_pandas_through_revisions_reruns_and_deletions(cli, counts):
    y, days = counts(100)
    y[80], y[85, 1] = np.nan, np.nan
    for length in range(71, 101):
        np.savez("s.npz", values=y[:length], times=days[:length])
        assert "drift" not in cli("forecast", "s.npz").err
        if length == 90:  # a revision: the same cutoff again, and other counts for the earlier issues
            y[75:90] += 3
            np.savez("s.npz", values=y[:length], times=days[:length])
            cli("forecast", "s.npz")
    assert_live_is_right(y, days)
    issues, before = sorted(REPORT.glob("issued/*")), (REPORT / "live.csv").read_text()
    newest, current = pd.read_parquet(issues[-1]), pd.read_parquet(REPORT / "forecast.parquet")
    assert len(issues) == 31 and newest.drop(columns=["cutoff", "issued_at"]).equals(current)
    cli("forecast", "s.npz")
    assert sorted(REPORT.glob("issued/*")) == issues and (REPORT / "live.csv").read_text() == before

    for issue in issues[:10]:
        issue.unlink()
    cli("backtest", "s.npz", "--methods=DMFMX", "--last=10")
    cli("forecast", "s.npz")
    assert_live_is_right(y, days)
    promised = pd.read_csv(REPORT / "rmse.csv")["rmse_counts"][0]
    assert_allclose(pd.read_csv(REPORT / "live.csv")["backtest_rmse_counts"][0], promised)


@pytest.mark.slow
def test_a_lasting_drift_warns(cli, counts):
    y, days = counts(100)
    y[84:] *= np.random.default_rng(0).uniform(0.3, 1.7, y[84:].shape)
    for length in range(84, 100):
        np.savez("s.npz", values=y[:length], times=days[:length])
        cli("forecast", "s.npz")
    assert "drifted" in " ".join(json.loads(cli("status", "s.npz", "--json").out)["warnings"])

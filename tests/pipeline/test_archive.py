"""Every published forecast is kept, and scored as the counts come in."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dmfm.publish.issued import IssuedForecast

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


def publish(cli, y, days, length, keys="", status=0):
    np.savez("s.npz", values=y[:length], times=days[:length])
    Path("s.toml").write_text(
        f'[source]\nfiles = "s.npz"\n[forecast]\nmethod = "SeasonalMean"\nhorizon = 2\n{keys}'
    )
    return cli("forecast", "s.toml", status=status)


def scores():
    return [(REPORT / name).read_text() for name in ("live.csv", "scorecard.csv")]


def test_keep_days_deletes_old_forecasts_and_keeps_their_scores_through_a_kill(cli, counts, monkeypatch):
    y, days = counts(70)
    for length in range(64, 71):
        publish(cli, y, days, length)
    before, issues = scores(), sorted(REPORT.glob("issued/*"))
    (REPORT / "outbox").mkdir()
    (REPORT / "outbox" / f"{issues[1].stem}.routes.parquet").touch()
    with monkeypatch.context() as killed:
        killed.setattr(IssuedForecast, "delete", lambda self: (self.sums_path.unlink(), sys.exit()))
        with pytest.raises(SystemExit):
            publish(cli, y, days, 70, "[publish]\nkeep_days = 2")
    for _ in ("deleting", "afterwards"):
        publish(cli, y, days, 70, "[publish]\nkeep_days = 2")
        assert scores() == before
    for folder in ("issued", "issued-sums", "issued-baselines"):
        assert sorted(path.name for path in REPORT.glob(f"{folder}/*")) == [
            path.name for path in (issues[1], *issues[-3:])
        ]


def test_an_old_forecast_is_not_opened_again_even_when_a_place_opens(cli, counts, monkeypatch):
    y, days = counts(70)
    y[:69, 3] = 0
    for length in range(64, 69):
        publish(cli, y[:, :3], days, length)
    opened, tables = [], IssuedForecast.tables
    monkeypatch.setattr(
        IssuedForecast, "tables", lambda self: opened.append(self.metadata.cutoff) or tables(self)
    )
    publish(cli, y, days, 70)
    assert len(opened) == 2


def test_a_forecast_does_not_go_back_in_time_unnoticed(cli, counts):
    y, days = counts(70)
    publish(cli, y, days, 70)
    assert "[earlier_cutoff]" in publish(cli, y, days, 66, status=3).err
    publish(cli, y, days, 67)

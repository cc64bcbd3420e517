"""A user's model, named by its file or its module."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"
MODELS = """
from dataclasses import dataclass
from types import SimpleNamespace
import numpy as np
import dmfm

@dataclass(frozen=True)
class Yesterday(dmfm.CountModel):
    def learn(self, history):
        return self.Parameters()
    def predict(self, parameters, history, horizon):
        return 1.0 * np.resize(history.values[-24:], (horizon, *history.values.shape[1:]))

class Broken(Yesterday):
    def learn(self, history):
        return 1 / 0

class Plain:
    def fit(self, x):
        return SimpleNamespace(forecast=lambda horizon: np.zeros((horizon, *x.shape[1:])))

DMFMX = Yesterday
"""


def set_up(methods, keys=""):
    rows = city(days=9, places=4, rate=20)[0]
    Path("study").mkdir(exist_ok=True)
    rows.to_parquet("study/t.parquet")
    Path("study/mine.py").write_text(MODELS)
    Path("study/s.toml").write_text(f"{HOURLY_STUDY}{keys}[backtest]\nlast = 30\nmethods = {methods}\n")
    return rows[rows.when >= "2024-01-09"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "flags"), [("", ["--dask=local"]), ("sparse = true\n", [])], ids=["dense", "sparse"]
)
def test_a_model_from_a_file_goes_through_a_run(tmp_path, monkeypatch, served, keys, flags):
    monkeypatch.chdir(tmp_path)
    last_day = set_up(["mine.py:Yesterday", "SeasonalMean"], keys)
    done = subprocess.run(
        [sys.executable, "-m", "dmfm", "run", "study/s.toml", *flags],
        env=served,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(pd.read_csv("reports/s/forecast.csv").Yesterday.sum(), len(last_day), rtol=0.01)
    assert (
        pd.read_csv("reports/s/rmse.csv", index_col=0).loc["Yesterday", ["rmse", "coverage_80"]].notna().all()
    )
    assert "Yesterday" in Path("reports/s/index.html").read_text() and "for a seasonal mean" in done.stdout


def test_an_edit_redoes_its_results_and_a_failure_is_its_own(cli):
    last_day = set_up(["mine.py:Yesterday", "mine.py:Broken", "mine:Plain"])
    said = cli("backtest", "study/s.toml").out
    before = pd.read_csv("reports/s/rmse.csv", index_col=0)
    assert "Broken: ZeroDivisionError" in said and before.rmse.notna().tolist() == [True, False, True]
    assert (
        "up to date" in cli("backtest", "study/s.toml").err
        and "paper" not in said + Path("reports/s/rmse.md").read_text()
    )
    cli("forecast", "study/s.toml")
    Path("study/mine.py").write_text(MODELS.replace("1.0 *", "2.0 *"))
    cli("backtest", "study/s.toml")
    cli("forecast", "study/s.toml")
    assert pd.read_csv("reports/s/rmse.csv").rmse[0] > 1.5 * before.rmse["Yesterday"]
    assert pd.read_csv("reports/s/forecast.csv").Yesterday.sum() == 2 * len(last_day)
    assert (
        "Broken cannot be estimated: ZeroDivisionError"
        in cli("forecast", "study/s.toml", "--method=mine.py:Broken", status=3).err
    )


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("mine.py:Yesterdy", "did you mean 'Yesterday'"),
        ("yours.py:A", "No such file"),
        ("no_such:A", "no module"),
        ("mine.py:DMFMX", "name of another"),
        ("mine.py:np", "a fit method"),
    ],
)
def test_a_model_that_cannot_be_loaded_says_why(cli, entry, cause):
    set_up([entry])
    assert cause in cli("backtest", "study/s.toml", status=2).err


def test_the_example_from_statsmodels_is_statsmodels(cli, counts):
    from statsmodels.tsa.ar_model import AutoReg

    y, days = counts()
    np.savez("s.npz", values=y, times=days)
    cli("forecast", "s.npz", f"--method={EXAMPLES}/autoregression.py:Fortnight")
    ours = pd.read_csv("reports/s/forecast.csv").query("unique_id == '1>2'").Fortnight
    assert_allclose(ours, AutoReg(np.sqrt(y[:, 1, 2]), 14).fit().forecast(7) ** 2)
    assert all(len(path.read_text().splitlines()) < 60 for path in EXAMPLES.glob("*.py"))

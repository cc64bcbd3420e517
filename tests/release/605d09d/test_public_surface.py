"""A program that uses every public name, flag and study key of the release, 605d09d. It stays for good."""

import hashlib
import inspect
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dmfm
from dmfm.cli.parser import build_parser

pytestmark = pytest.mark.filterwarnings("ignore::dmfm.NonStationaryWarning")

NAMES = "MFMLSE MFML2E MFV MFi MFrw MFmean VFV VFi VFrw VFmean MAR MARR VAR iAR Xrw Xmean DMFMX SeasonalNaive"
EVERY_KEY = """name = "keys"
format_version = 1

[source]
url = "t_{{year}}-{{month}}-{{day}}.csv"
time = ["day", "clock"]
origin = "from"
destination = "to"
count = "n"
aliases = {{ n = ["riders"] }}
time_format = "%d/%m/%Y %H:%M"
timezone = "Europe/Oslo"
decimal = ","
encoding = "cp1252"
drop = [["n", ">", 500], ["to", "in", ["depot"]]]
clip = true
max_unreadable = 0.02
max_unpacked_gb = 1
sha256 = {{ "t_2023-01-02.csv" = "{checksum}" }}
retries = 1
timeout = 5

[series]
start = 2023-01-02
end = 2023-02-10
every = "day"
hours = [7, 10]
days = "business"
holidays = "DE-BY"
origins = ["a", "b"]
destinations = ["b", "a"]
missing = [2023-01-10, {{ start = 2023-01-16, end = 2023-01-17, places = ["b"] }}]
names = "names.csv"
name_columns = ["id", "name"]

[backtest]
last = 8
ranks = [1, 1]
methods = ["MFMLSE", "DMFMX"]
horizon = 2
refit_every = 2
window = 20
alpha = 0.2

[forecast]
horizon = 3
method = "MFMLSE"

[regressors]
file = "rain.csv"
time = "day"
columns = ["mm"]
time_format = "%Y-%m-%d"
decimal = "."

[report]
description = "Invented."
unit = "riders"
shapes = "zones.zip"
shape_id = "zone"
"""
ARRAY_KEYS = """[source]
files = ["counts.npz"]
array = { key = "arr_0", axes = ["origin", "destination", "time"], places = [7, 8, 9] }

[series]
start = 2023-01-01
top = 2
names = { 7 = "Seven" }
"""


def test_the_linear_models():
    world = dmfm.simulate(200, (4, 3), (2, 2), snr=8.0, rho=0.9, seed=0, repetition=0)
    x, stop = world.x, {"tol": 1e-6, "max_iter": 3000}
    assert world.factors.shape == (200, 2, 2) and len(world.loadings) == len(world.coefficients) == 2
    model = dmfm.DMFM(
        (2, 2), "lse", loading_method="tipup", loading_lags=1, iterate=True, dynamics="mar", lags=1, terms=1
    )
    fit = model.fit(x=x[:190]).update(newer=x[190:])
    assert fit.model == dmfm.DMFM(ranks=(2, 2), estimator="lse", **stop)
    assert (fit.ranks, fit.estimator, fit.converged, fit.terms[0].lag) == ((2, 2), "lse", True, 1)
    assert_allclose(fit.transitions[0], np.kron(*fit.terms[0].matrices))
    assert_allclose(fit.factors, fit.loadings[0].T @ fit.data @ fit.loadings[1])
    assert fit.residuals.shape == (199, 4, 3) and fit.spectral_radius < 1 < fit.snr
    assert fit.filtered_factors.shape == fit.smoothed_factors.shape == fit.factors.shape
    assert fit.standard_errors[0].shape == fit.coefficients[0].shape and fit.covariance.shape == (8, 8)
    for name in ("transition", "innovation_covariance", "noise_covariance", "gain", "prediction_covariance"):
        assert getattr(fit.state_space, name).shape == (4, 4)
    assert "spectral radius" in fit.summary()
    forecast = fit.forecast(horizon=2)
    lower, upper = forecast.interval(level=80)
    assert (lower < forecast.mean).all() and (forecast.mean < upper).all()

    reduced = dmfm.MAR(estimator="mle", ranks=(2, 2), dynamics="mar", lags=1, terms=1, **stop)
    assert reduced == dmfm.MAR("mle", (2, 2)) and np.linalg.matrix_rank(reduced.fit(x).coefficients[0]) == 2
    loadings = dmfm.estimate_loadings(x=x, ranks=(2, 2), method="topup", iterate=True, lags=1, **stop)
    assert [u.shape for u in loadings] == [(4, 2), (3, 2)]
    options = {"criterion": "er", "method": "topup", "iterate": True, "lags": 1, "penalty": None}
    assert dmfm.select_ranks(x=x, max_ranks=(3, 2), **options) == dmfm.DMFM().fit(x).ranks
    assert issubclass(dmfm.ConvergenceWarning, UserWarning) and issubclass(dmfm.NonStationaryWarning, Warning)
    assert isinstance(dmfm.__version__, str)


def test_dmfmx_and_saved_fits(counts, tmp_path):
    (y, days), rain = counts(60), np.arange(62) % 3
    left_out = ["roots", "seasons", "holidays", "discounting", "factors", "interactions"]
    for model in (dmfm.DMFMX((2, 2)), dmfm.DMFMX(ranks=None, without=left_out)):
        fit = model.fit(y=y[:55], times=days[:55], holidays="US", regressors=rain[:55])
        fit.update(newer=y[55:], regressors=rain[55:60]).save(path=tmp_path / "fit")
        fit = dmfm.load(path=tmp_path / "fit")
        assert fit.model == model and fit.converged and fit.residuals.shape == (59, 4, 3)
        assert fit.forecast(horizon=2, regressors=rain[60:]).interval(95)[0].shape == (2, 4, 3)


class Zero:
    alias = "zero"

    def fit(self, x):
        return SimpleNamespace(forecast=lambda h: SimpleNamespace(mean=np.zeros((h, *x.shape[1:]))))


class Doubled(dmfm.MAR):
    def fit(self, x):
        return super().fit(2 * x)


def test_backtests(counts):
    y, days = counts(60)
    assert dmfm.method(name="MFV", ranks=(2, 2)) == dmfm.DMFM((2, 2), dynamics="var")
    options = {"horizon": 2, "refit_every": 2, "window": 40, "alpha": 0.2}
    known = {"times": days, "holidays": "US", "regressors": np.arange(60) % 3}
    result = dmfm.backtest(y=y, methods=NAMES.split(), last=12, ranks=(2, 2), **options, **known)
    assert result.methods == tuple(NAMES.split()) and not set(result.notes) - set(result.methods)
    assert (result.ranks, result.alpha, result.horizon, result.actual.shape) == ((2, 2), 0.2, 2, (12, 4, 3))
    assert result.interval(method="DMFMX", level=80)[0].shape == result.forecasts["DMFMX"].shape
    assert_allclose(np.sqrt(result.losses["iAR"].mean()), result.scores["rmse_counts"]["iAR"])
    columns = "rmse rmse_counts mae dm_statistic dm_pvalue mcs_pvalue coverage_80 coverage_95 rmse_counts_h2"
    assert {*columns.split(), "note"} <= set(result.scores)
    own = dmfm.backtest(y, [Zero(), Doubled(), dmfm.MAR()], 5, "auto").scores["rmse"]
    assert (
        own.notna().all() and list(own.index) == ["zero", "Doubled", "MAR"] and own["Doubled"] != own["MAR"]
    )


@pytest.fixture
def study(cli):
    rng = np.random.default_rng(0)
    for day in pd.date_range("2023-01-02", "2023-02-10"):
        rows = [f"{day:%d/%m/%Y};08:00;{a};{b};{rng.integers(20, 40)},5" for a in "ab" for b in "ab"]
        Path(f"t_{day:%F}.csv").write_text("\n".join(["day;clock;from;to;riders", *rows]))
    Path("names.csv").write_text("name,id\nAlpha,a\nBeta,b\n")
    days = pd.date_range("2023-01-02", "2023-02-28")
    pd.DataFrame({"day": days, "mm": rng.random(len(days))}).to_csv("rain.csv")
    checksum = hashlib.sha256(Path("t_2023-01-02.csv").read_bytes()).hexdigest()
    Path("s.toml").write_text(EVERY_KEY.format(checksum=checksum))
    return "s.toml"


def test_every_study_key_and_the_flags_of_each_step(cli, study):
    flags = ["--source", ".", "--data-dir", "store", "--reports-dir", "out", "--offline", "--discard-raw"]
    assert "29 x 2 x 2" in cli("ingest", study, *flags).out
    cli("forecast", study, *flags)
    forecast = pd.read_csv("out/keys/forecast.csv")
    assert len(forecast) == 12 and forecast.loc[0, ["unique_id", "origin_name"]].tolist() == ["a>b", "Alpha"]
    cli("forecast", study, *flags, "--horizon", "2", "--method", "DMFMX")
    assert pd.read_parquet("out/keys/forecast.parquet")["DMFMX-hi-95"].count() == 8
    settings = ["--last", "6", "--methods", "iAR,Xrw", "--ranks", "auto", "--horizon", "3"]
    cli("backtest", study, *flags, *settings, "--refit-every", "3", "--window", "15")
    assert pd.read_csv("out/keys/rmse.csv")["rmse_counts_h3"].count() == 2


def test_arrays_init_and_simulate(cli, counts):
    np.savez("counts.npz", counts(30, (3, 3))[0].transpose(1, 2, 0))
    Path("top.toml").write_text(ARRAY_KEYS)
    Path("listed.toml").write_text(ARRAY_KEYS.replace("top = 2", 'places = [9]\nend = "latest"'))
    assert "30 x 2 x 2" in cli("ingest", "top.toml").out and "30 x 1 x 1" in cli("ingest", "listed.toml").out
    assert "simulate = 1" in cli("init", "--from", "demo").out
    for name in ("nyc-taxi", "nyc-taxi-daily"):
        assert "last = 250" in cli("init", "--from", name).out
    Path("t.csv").write_text("time,origin,destination\n2023-01-01,a,b\n2023-01-02,b,a\n")
    assert 'origin = "origin"' in cli("init", "t.csv").out
    design = ["--dimensions", "3,3", "--ranks", "1,1", "--length", "50", "--rho", "0.5", "--snrs", "2"]
    cli("simulate", *design, "--repetitions", "2", "--seed", "1", "--reports-dir", "out")
    assert Path("out/simulation/ratio.csv").exists()


@pytest.mark.slow
def test_the_flow_and_its_flags(study, tmp_path):
    """The tests of flows/ run both commands, on Dask too."""
    flags = ["--source=.", "--data-dir=d", "--reports-dir=r", "--offline", "--discard-raw", "--dask=local"]
    assert build_parser().parse_args(["run", study, *flags]).dask == "local"
    assert build_parser().parse_args(["schedule", study, "--cron=0 6 * * *", *flags]).cron == "0 6 * * *"
    program = f"""
        from dmfm.flows import run_study
        from dmfm.flows.study import run_study as deployed  # the entry point that deployments store
        assert deployed is run_study
        print(run_study(study={study!r}, data_dir="d", reports_dir="r", source=".", offline=True,
                        discard_raw=False, dask=None))
    """
    done = subprocess.run(
        [sys.executable, "-c", inspect.cleandoc(program)],
        env=os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "MFMLSE" in done.stdout and Path("r/keys/forecast.csv").exists()

"""Writes the folder `written`. Run it with 7651efc on the path; never with a later dmfm."""

import os
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pandas as pd

import dmfm
from dmfm.cli import main

STUDY = """[source]
url = "http://127.0.0.1:{port}/t_{{year}}-{{month}}.csv"
time = "when"
origin = "from"
destination = "to"
id = "ride"

[series]
start = 2023-01-01
end = {end}
every = "{every}"
hours = [7, 10]
top = 2
other = true

[backtest]
last = 12
methods = ["MFMLSE", "DMFMX", "Xrw"]
ranks = [1, 1]
"""


def serve_trips(rng):
    """Two months in cp1252, whose last day has many blank destinations. Return the port."""
    served = Path(mkdtemp())
    for month in ("2023-01", "2023-02"):
        seconds = rng.integers(pd.Period(month).days_in_month * 86400, size=12_000)
        trips = pd.DataFrame({"when": pd.Timestamp(month) + pd.to_timedelta(seconds, "s")})
        trips[["from", "to"]] = rng.choice(["Nord", "Süd", "West"], (len(trips), 2), p=[0.45, 0.4, 0.15])
        trips.loc[(trips["when"] >= "2023-02-28") & (trips.index % 2 == 0), "to"] = None
        trips["ride"] = [f"{month}-{row}" for row in trips.index]
        trips.to_csv(served / f"t_{month}.csv", index=False, encoding="cp1252")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def write_stores(port):
    """`daily` publishes twice and is then held; `half-hourly` has only been ingested."""
    for end, status in (("2023-02-20", 0), ("2023-02-23", 0), ("2023-02-28", 3)):
        Path("daily.toml").write_text(STUDY.format(port=port, every="day", end=end))
        assert main(["forecast", "daily.toml", "--discard-raw"]) == status
    assert main(["backtest", "daily.toml"]) == 0
    Path("half-hourly.toml").write_text(STUDY.format(port=port, every="30min", end="2023-02-27"))
    assert main(["ingest", "half-hourly.toml", "--discard-raw"]) == 0
    # The pictures are large, and nothing reads them back.
    for path in [*Path().rglob("*.png"), *Path().rglob("index.html"), *Path().rglob(".lock")]:
        path.unlink()


def write_fits(rng):
    days, rain = pd.date_range("2023-05-01", periods=90), rng.random(90)
    y = rng.poisson(40 - 10 * rain[:, None, None], (90, 3, 2)).astype(float)
    y[30] = np.nan
    panel = dmfm.Panel.from_array(y, times=days, origins=list("abc"), destinations=list("xy"))
    hours = pd.date_range("2023-05-01", periods=90, freq="h")
    fits = {
        "centred": dmfm.DMFM((2, 2), center=True).fit(panel),
        "stable": dmfm.MAR(center=True, stable=True).fit(panel),
        "dmfmx-days": dmfm.DMFMX((2, 2)).fit(panel, holidays="DE-BY", regressors=rain),
        "dmfmx-hours": dmfm.DMFMX().fit(y, times=hours),
        "dmfmx-factors": dmfm.DMFMX(without=["tracker"]).fit(y),
        "seasonal": dmfm.method("SeasonalNaive").fit(panel),
    }
    Path("fits").mkdir()
    expected = {}
    for name, fit in fits.items():
        fit.save(f"fits/{name}.npz")
        forecast = fit.forecast(6, np.full(6, 0.5)) if name == "dmfmx-days" else fit.forecast(6)
        expected[name] = [forecast.mean, *forecast.interval(80)]
    np.savez("forecasts.npz", **expected)


if __name__ == "__main__":
    (written := Path(__file__).with_name("written")).mkdir()
    os.chdir(written)
    write_stores(serve_trips(np.random.default_rng(0)))
    write_fits(np.random.default_rng(1))
    Path("surface.json").write_bytes(subprocess.check_output([sys.executable, "../../surface.py"]))

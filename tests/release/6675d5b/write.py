"""Writes the folder `written`. Run it with 6675d5b on the path; never with a later dmfm."""

import os
import subprocess
import sys
import threading
import warnings
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from tempfile import mkdtemp
from unittest.mock import patch

import numpy as np
import pandas as pd

import dmfm
from dmfm.cli import main

STUDY = """[source]
url = "http://127.0.0.1:{port}/t_{{year}}-{{month}}.csv"
time = "when"
duration = "seconds"
origin = "from"
destination = "to"

[series]
start = 2023-01-01
end = {end}
{series}

[backtest]
last = 6
methods = ["DMFMX", "Xrw"]
ranks = [1, 1]

[forecast]
horizon = 2
"""
DENSE = 'top = 2\nother = true\nclosed = [2023-01-10]\n\n[publish]\ndatabase = "sqlite:///forecasts.db"'
SPARSE = 'every = "6h"\nsparse = true\nmissing = [{ start = 2023-01-20, end = 2023-01-21, places = ["s1"] }]'
SMALL_SERIES_ARE_LARGE = patch("dmfm.ingest.assemble.refusals.MOST_CELLS", 0)


def make_trips(rng):
    seconds = np.sort(rng.integers(31 * 86400, size=1100))
    trips = pd.DataFrame({"when": pd.Timestamp("2023-01") + pd.to_timedelta(seconds, "s")})
    trips[["from", "to"]] = np.char.add("s", rng.integers(9, size=(len(trips), 2)).astype(str))
    return trips.assign(seconds=rng.integers(7200, size=len(trips)))


def serve(trips):
    """Return the port."""
    trips.to_csv((served := Path(mkdtemp())) / "t_2023-01.csv", index=False)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def run(command, name, series, port, end):
    Path(f"{name}.toml").write_text(STUDY.format(port=port, series=series, end=end))
    assert main([command, f"{name}.toml", "--discard-raw"]) == 0


def write_stores(port):
    """Each study publishes twice. The second forecast of `dense` is still waiting for its database."""
    run("forecast", "dense", DENSE, port, "2023-01-27")
    with patch("dmfm.publish.database.deliver"):
        run("forecast", "dense", DENSE, port, "2023-01-29")
    run("backtest", "dense", DENSE, port, "2023-01-29")
    with SMALL_SERIES_ARE_LARGE:  # so that it has a sparse.npz
        for command, end in (("forecast", 27), ("forecast", 29), ("backtest", 29)):
            run(command, "sparse", SPARSE, port, f"2023-01-{end}")
    # The pictures are large, and nothing reads them back.
    for path in [*Path().rglob("*.png"), *Path().rglob("index.html"), *Path().rglob(".lock")]:
        path.unlink()


def write_fits(trips, rng):
    columns = {"time": "when", "origin": "from", "destination": "to", "duration": "seconds", "every": "6h"}
    mostly_empty = dmfm.Panel.from_frame(trips, **columns)
    with SMALL_SERIES_ARE_LARGE:
        sparse = dmfm.Panel.from_frame(trips, **columns)
    days, rain = pd.date_range("2023-05-01", periods=90), rng.random(90)
    y = rng.poisson(40 - 10 * rain[:, None, None], (90, 3, 2)).astype(float)
    fits = {
        "days": dmfm.DMFMX((2, 2)).fit(y, times=days, holidays="US", regressors=pd.DataFrame({"rain": rain})),
        "factors": dmfm.DMFMX(without=["tracker"]).fit(y),
        "mostly-empty": dmfm.DMFMX().fit(mostly_empty),
        "sparse": dmfm.DMFMX().fit(sparse),
        "sparse-mean": dmfm.method("SeasonalMean").fit(sparse),
        "linear": dmfm.DMFM((2, 2), center=True).fit(y),
    }
    Path("fits").mkdir()
    expected = {}
    for name, fit in fits.items():
        fit.save(f"fits/{name}.npz")
        forecast = fit.forecast(4, np.full(4, 0.5)) if name == "days" else fit.forecast(4)
        expected[name] = [forecast.mean, *forecast.interval(80)]
    np.savez("forecasts.npz", **expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dmfm.DataWarning)
    (written := Path(__file__).with_name("written")).mkdir()
    os.chdir(written)
    rows = make_trips(np.random.default_rng(0))
    write_stores(serve(rows))
    write_fits(rows, np.random.default_rng(1))
    Path("surface.json").write_bytes(subprocess.check_output([sys.executable, "../../surface.py"]))

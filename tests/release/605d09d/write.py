"""Writes the folder `written`. Run it with the release, 605d09d, on the path; never with a later dmfm."""

import os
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

[series]
start = 2023-01-01
end = 2023-02-28
every = "{every}"
hours = [7, 10]

[backtest]
last = 12
methods = ["MFMLSE", "DMFMX", "Xrw"]
ranks = [1, 1]
"""


def write_stores(rng):
    served = Path(mkdtemp())
    for month in ("2023-01", "2023-02"):
        seconds = rng.integers(pd.Period(month).days_in_month * 86400, size=8000)
        trips = pd.DataFrame({"when": pd.Timestamp(month) + pd.to_timedelta(seconds, "s")})
        trips[["from", "to"]] = rng.integers(1, 3, (len(trips), 2))
        trips.to_csv(served / f"t_{month}.csv", index=False)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name, every in (("daily", "day"), ("hourly", "hour")):
        Path(f"{name}.toml").write_text(STUDY.format(port=server.server_port, every=every))
        assert main(["ingest", f"{name}.toml", "--discard-raw"]) == 0
    assert main(["forecast", "daily.toml"]) == main(["backtest", "daily.toml"]) == 0
    # The pictures are large, and nothing reads them back.
    for path in [*Path().rglob("*.png"), *Path().rglob("index.html"), *Path().rglob(".lock")]:
        path.unlink()


def write_fits(rng):
    x = dmfm.simulate(60, (3, 2), (2, 2)).x
    y, rain = rng.poisson(40, (60, 3, 2)), rng.random(60)
    days, hours = (pd.date_range("2023-05-01", periods=60, freq=step) for step in ("B", "h"))
    fits = {
        "lse": dmfm.DMFM((2, 2), lags=2).fit(x),
        "l2e": dmfm.DMFM((2, 2), "l2e").fit(x),
        "mle": dmfm.MAR("mle", (2, 1)).fit(x),
        **{name: dmfm.method(name, (2, 1)).fit(x) for name in ("VFV", "iAR", "MFrw", "Xmean")},
        "dmfmx-days": dmfm.DMFMX((2, 2)).fit(y, times=days, holidays="IL", regressors=rain),
        "dmfmx-hours": dmfm.DMFMX(without=["roots"]).fit(y, times=hours),
        "seasonal": dmfm.method("SeasonalNaive").fit(y, times=days.delete(10).append(days[-1:].shift())),
    }
    Path("fits").mkdir()
    expected = {}
    for name, fit in fits.items():
        fit.save(f"fits/{name}.npz")
        forecast = fit.forecast(6, np.ones(6)) if name == "dmfmx-days" else fit.forecast(6)
        expected[name] = [forecast.mean, *forecast.interval(80)]
    np.savez("forecasts.npz", **expected)


if __name__ == "__main__":
    os.chdir(Path(__file__).with_name("written"))
    write_stores(np.random.default_rng(0))
    write_fits(np.random.default_rng(1))

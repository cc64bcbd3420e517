"""What several test files need."""

import re
import socket
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import requests
from numpy.testing import assert_allclose, assert_array_equal

import dmfm

HOURLY_STUDY = """[source]
files = "t.parquet"
time = "when"
origin = "from"
destination = "to"
[series]
every = "hour"
"""


def write(*rows, header="when,from,to", name="t.csv"):
    Path(name).write_text("\n".join([header, *rows]) + "\n", "utf-8")


def trips(seed=0, size=3000, days=120):
    rng = np.random.default_rng(seed)
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(days * 1440, size=size), "min")
    return pd.DataFrame(
        {
            "when": when,
            "from": rng.choice(list("abc"), size),
            "to": rng.choice(list("abc"), size),
            "n": rng.integers(1, 9, size),
        }
    )


def city(seed=0, places=20, days=28, rate=0.8):
    """Hourly trips among places on a line, and the true (hours, places, places) rates for a day more.

    Trips are mostly short. In the morning they run toward the last place, and in the evening back.
    """
    rng, position, hour = np.random.default_rng(seed), np.arange(places), np.arange(24 * (days + 1)) % 24
    ahead = position - position[:, None]
    morning, evening = (np.exp(-(((hour - peak) / 2) ** 2))[:, None, None] for peak in (8, 17))
    shape = np.exp(-np.abs(ahead) / 3) * (0.1 + 2 * morning * (ahead > 0) + 2 * evening * (ahead < 0))
    rates = shape * rng.gamma(4, size=(places, 1)) * rng.gamma(2, size=(places, places))
    rates *= rate * places / rates.sum(axis=(1, 2)).mean()
    y = rng.poisson(rates[: 24 * days])
    period, origin, destination = np.repeat(np.argwhere(y), y[y > 0], axis=0).T
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        60 * period + rng.integers(60, size=len(period)), "min"
    )
    labels = np.array([f"s{place:02}" for place in position])
    return pd.DataFrame({"when": when, "from": labels[origin], "to": labels[destination]}), rates


def panel_of(rows, **options):
    with warnings.catch_warnings(action="ignore", category=dmfm.DataWarning):
        return dmfm.Panel.from_frame(
            rows, time="when", origin="from", destination="to", every="hour", **options
        )


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def assert_forecasts_as_released(name, fit, forecast, values_key, **tolerance):
    """Compare the forecast of a fit that a release saved with the one that the release made."""
    ours, theirs = [forecast.mean, *forecast.interval(80)], np.load("forecasts.npz")[name]
    if name.startswith("dmfmx"):  # it is fitted again to its stored data, by today's model
        assert_array_equal(fit._history.values, np.load(f"fits/{name}.npz")[values_key])
        assert_allclose(ours[0].mean(), theirs[0].mean(), rtol=0.05)
    else:
        assert_allclose(ours[0], theirs[0], **tolerance)
    if isinstance(fit, dmfm.CountFit):  # its intervals are calibrated by today's rules
        assert_allclose(np.mean(ours, axis=(1, 2, 3)), theirs.mean(axis=(1, 2, 3)), rtol=0.15)
    else:
        assert_allclose(ours, theirs, **tolerance)


def until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


@contextmanager
def prefect_server(environment):
    """Start a real Prefect server with a password, and yield it with the environment that reaches it."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    api, quiet = f"http://127.0.0.1:{port}/api", subprocess.DEVNULL
    command = [
        sys.executable,
        "-m",
        "prefect",
        "server",
        "start",
        "--host=127.0.0.1",
        f"--port={port}",
        "--no-ui",
    ]
    own = environment | {"PREFECT_SERVER_API_AUTH_STRING": "me:pw"}
    with subprocess.Popen(command, env=own, stdout=quiet, stderr=quiet) as process:

        def post(path, body=None):
            """The server answers 503 while its database is locked. Prefect's own client tries again too."""
            send = partial(requests.post, f"{api}/{path}", json=body, auth=("me", "pw"), timeout=30)
            return until(send)  # a response is true if it is no error

        def ask(what):
            with suppress(requests.ConnectionError):
                return post(f"{what}/filter").text

        until(lambda: ask("flows"))
        settings = environment | {"PREFECT_API_URL": api, "PREFECT_API_AUTH_STRING": "me:pw"}
        try:
            yield SimpleNamespace(environment=settings, ask=ask, post=post, process=process)
        finally:
            process.kill()


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d[\d.]*", text.replace(",", ""))]


def table_on(page, table):
    """Return the numbers of each row of a table on the page, beside the row's heading."""
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    rows = page.eval_on_selector_all(f"{table} tbody tr", script)
    return [(heading, numbers_in(" ".join(cells))) for heading, *cells in rows]


def assert_rounded(shown, exact):
    """The page shows whole numbers from ten up, and two digits below that."""
    shown, exact = np.array(shown, float), np.array(exact, float)
    half_digit = np.select([abs(exact) >= 10, abs(exact) >= 1], [0.5, 0.05], 0.005)
    assert shown.shape == exact.shape and (abs(shown - exact) <= half_digit + 0.011).all(), (shown, exact)

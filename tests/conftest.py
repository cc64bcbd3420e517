import gzip
import os
import re
import socket
import struct
import threading
import time
from collections import defaultdict
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import prefect_server
from hypothesis import HealthCheck, settings

from dmfm.cli import main
from dmfm.ingest.panel_file import load_panel
from dmfm.sources import transport

os.environ.pop("PREFECT_API_URL", None)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on real data belong to the slow tier."""
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the real data and reference values, which are not part of the repository")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def ingest(cli):
    """Write s.toml, ingest it, and return the series as {(time, origin, destination): count}."""

    def run(
        files="t.csv",
        source="",
        series="",
        columns='time = "when"\norigin = "from"\ndestination = "to"',
        status=0,
    ):
        Path("s.toml").write_text(
            f"[source]\nfiles = {files!r}\n{columns}\n{source}\n[series]\n{series}\n", "utf-8"
        )
        result = cli("ingest", "s.toml", status=status)
        if not status:
            result.series = s = load_panel(Path("data/s/series.npz"))
            result.rows, times = asdict(s.provenance.rows), s.calendar.period.labels(s.times)
            assert result.rows["read"] == result.rows["kept"] + sum(result.rows["dropped"].values())
            result.cells = {
                (times[t], s.origins[i], s.destinations[j]): s.values[t, i, j]
                for t, i, j in np.argwhere(s.values)
            }
        return result

    return run


@pytest.fixture(scope="session")
def counts():
    """Counts with a weekly pattern and one persistent factor, and their days."""

    def make(length=120, shape=(4, 3), seed=0):
        rng = np.random.default_rng(seed)
        days = np.datetime64("2023-01-02") + np.arange(length)
        swing = np.convolve(rng.normal(size=length + 9), 0.7 ** np.arange(10), "valid")
        volume = np.array([1, 1.1, 1.1, 1.2, 1.3, 0.6, 0.5])[np.arange(length) % 7] * np.exp(0.08 * swing)
        return rng.poisson(np.multiply.outer(volume, rng.uniform(20, 200, shape))).astype(float), days

    return make


@pytest.fixture
def sparse_storage(monkeypatch):
    """Store even a small series without its zeros."""
    monkeypatch.setattr("dmfm.ingest.assemble.refusals.MOST_CELLS", 0)


class Host(ThreadingHTTPServer):
    """Serves `files` as the TLC's host does. `faults[name]` lists what goes wrong with its next GETs."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.faults, self.log, self.blocked = {}, defaultdict(list), [], set()
        self.honours_if_range, self.posts = True, []
        self.head_status = None  # a status that every HEAD gets
        self.etag = lambda body: f'"{hash(body)}"'
        self.gzips, self.sends_length, self.modified = False, True, None

    def publish(self, month, seed=0):
        """A month of trips among three places; returns the file's name."""
        rng, start = np.random.default_rng([seed, int(month.replace("-", ""))]), pd.Period(month).start_time
        seconds = rng.integers(start.days_in_month * 86400, size=20_000)
        trips = pd.DataFrame({"when": start + pd.to_timedelta(seconds, "s")})
        trips[["from", "to"]] = rng.integers(1, 4, (len(trips), 2))
        self.files[name := f"t_{month}.parquet"] = trips.to_parquet()
        return name

    def study(self, folder, start="2023-01-01", end="2023-02-28", source="", rest=""):
        (folder / "s.toml").write_text(
            f'[source]\nurl = "{self.url}/t_{{year}}-{{month}}.parquet"\ntime = "when"\norigin = "from"\n'
            f'destination = "to"\n{source}\n[series]\nstart = {start}\nend = {end}\n{rest}\n'
        )
        self.log.clear()

    def gets(self):
        return [name for method, name, _ in self.log if method == "GET" and name in self.files]

    def handle_error(self, request, client_address):
        pass  # clients hang up on purpose


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, status, body, headers=(), sent=None):
        self.send_response(status)
        length = len(body) if self.server.sends_length else None
        for name, value in {"Content-Length": length, **dict(headers)}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[:sent])

    def do_GET(self):
        host, name = self.server, self.path.rpartition("/")[2]
        name = name if name in host.files else name.partition("?")[0]
        host.log.append((self.command, name, dict(self.headers)))
        fault = host.faults[name].pop(0) if self.command == "GET" and host.faults[name] else None
        if self.command == "HEAD" and host.head_status:
            return self.reply(host.head_status, b"")
        if isinstance(fault, tuple):
            return self.reply(*fault)
        if fault == "block" or name in host.blocked:
            return self.reply(403, b"<html>Request blocked.</html>")
        if name not in host.files:
            return self.reply(403, b"<Error><Code>AccessDenied</Code></Error>")
        if isinstance(fault, int):
            return self.reply(fault, b"", {"Retry-After": 7} if fault == 429 else {})
        if fault == "html":
            return self.reply(200, b"<!DOCTYPE html><html>Sign in</html>")
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return self.connection.close()
        body, status = host.files[name], 200
        headers = {"ETag": host.etag(body), "Last-Modified": host.modified}
        if host.gzips:
            body, headers["Content-Encoding"] = gzip.compress(body, mtime=0), "gzip"
        wanted = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        if wanted and (not host.honours_if_range or self.headers["If-Range"] == headers["ETag"]):
            status, headers["Content-Range"] = 206, f"bytes {wanted[1]}-{len(body) - 1}/{len(body)}"
            body = body[int(wanted[1]) :]
        if fault == "garbled":
            body = body[:-4] + b"????"
        if callable(fault):
            fault()
        self.reply(
            status, body, headers, len(body) // 2 if fault in ("cut", "stall") or callable(fault) else None
        )
        if fault == "stall":
            time.sleep(2)

    do_HEAD = do_GET

    def do_POST(self):
        self.server.posts.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
        self.reply(200, b"")


@pytest.fixture
def host():
    with Host() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def waits(monkeypatch):
    """The waits between tries, which take no time."""
    slept = []
    monkeypatch.setattr(transport, "time", SimpleNamespace(sleep=slept.append))
    return slept


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    return os.environ | {
        "PREFECT_HOME": str(tmp_path_factory.mktemp("prefect")),
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
    }


@pytest.fixture(scope="session")
def served(environment, tmp_path_factory):
    """The environment of the one Prefect server that all tests share, unless servers are their subject."""
    with prefect_server(environment | {"PREFECT_HOME": str(tmp_path_factory.mktemp("shared"))}) as server:
        yield server.environment

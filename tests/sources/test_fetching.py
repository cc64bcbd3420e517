"""Downloads and the store, against a real HTTP server on loopback."""

import errno
import io
import json
import socket
import threading
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dmfm.ingest.recipe import Recipe
from dmfm.pipeline import jobs
from dmfm.runtime.folders import locked
from dmfm.sources.addresses import redact

JANUARY, FEBRUARY = "t_2023-01.parquet", "t_2023-02.parquet"


@pytest.fixture
def aggregated(monkeypatch):
    names, real = [], jobs.aggregate
    monkeypatch.setattr(
        jobs, "aggregate", lambda path, name, *rest: names.append(name) or real(path, name, *rest)
    )
    return names


@pytest.fixture(autouse=True)
def two_months(host, tmp_path, waits):
    host.publish("2023-01")
    host.publish("2023-02")
    host.study(tmp_path)


def assert_exact(host):
    rows = pd.concat(pd.read_parquet(io.BytesIO(body)) for body in host.files.values())
    expected = rows.groupby([rows["when"].dt.floor("D"), "from", "to"]).size()
    np.testing.assert_array_equal(np.load("data/s/series.npz")["values"].ravel(), expected)


@pytest.mark.parametrize("fault", ["block", 500, 503, "reset", "cut", "stall", "html", "garbled"])
def test_each_fault_is_retried(cli, host, tmp_path, waits, fault):
    host.study(tmp_path, source="timeout = 0.5")
    host.faults[JANUARY] = [fault]
    assert "Downloading 0.4 MB in 2 files" in cli("ingest", "s.toml").err
    assert_exact(host)
    assert waits == [2]


def test_waits_double_honour_retry_after_and_end(cli, host, tmp_path, waits):
    host.study(tmp_path, source="retries = 4")
    host.faults[FEBRUARY] = [429, "block", 500, "html", "block"]
    assert "gave up" in cli("ingest", "s.toml", status=1).err
    assert waits == [7, 4, 8, 16]
    assert not Path("data/s/raw", FEBRUARY).exists() and not Path("data/s/series.npz").exists()


def test_a_cut_download_resumes_even_in_a_later_run(cli, host, tmp_path):
    host.study(tmp_path, source="retries = 0")
    host.faults[FEBRUARY] = ["cut"]
    cli("ingest", "s.toml", status=1)
    host.log.clear()
    cli("ingest", "s.toml")
    assert [headers.get("Range") for method, _, headers in host.log if method == "GET"] == ["bytes=65536-"]
    assert_exact(host)


@pytest.mark.parametrize("honours_if_range", [True, False])
def test_a_file_republished_in_mid_download_is_never_joined(cli, host, honours_if_range):
    host.honours_if_range = honours_if_range
    host.faults[JANUARY] = [lambda: host.publish("2023-01", seed=1)]
    cli("ingest", "s.toml")
    assert Path("data/s/raw", JANUARY).read_bytes() == host.files[JANUARY]
    assert_exact(host)


def test_only_what_changed_is_redone(cli, host, tmp_path, aggregated):
    def work(*flags, **study):
        host.study(tmp_path, **study)
        aggregated.clear()
        cli("ingest", "s.toml", *flags)
        return host.gets(), sorted(aggregated)

    work()
    written = Path("data/s/series.npz").stat().st_mtime_ns
    assert work() == ([], []) and {method for method, _, _ in host.log} == {"HEAD"}
    assert Path("data/s/series.npz").stat().st_mtime_ns == written
    host.publish("2023-02", seed=1)
    assert work() == ([FEBRUARY], [FEBRUARY])
    assert_exact(host)
    assert work(rest='top = 2\ndays = "business"\nevery = "week"') == ([], [])
    assert work("--offline", rest="hours = [7, 10]") == ([], [JANUARY, FEBRUARY]) and not host.log


def test_damaged_stored_files_are_replaced(cli, host):
    cli("ingest", "s.toml")
    for path in [
        Path("data/s/raw", JANUARY),
        Path("data/s/series.npz"),
        *Path("data/s/tallies").glob("t_2023-02*"),
    ]:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0xFF
        path.write_bytes(content)
    host.log.clear()
    cli("ingest", "s.toml")
    assert host.gets() == [JANUARY] and Path("data/s/raw", JANUARY).read_bytes() == host.files[JANUARY]
    assert_exact(host)


def test_discarded_files_are_not_fetched_again(cli, host, tmp_path):
    cli("ingest", "s.toml", "--discard-raw")
    assert not list(Path("data/s/raw").iterdir())
    host.log.clear()
    cli("ingest", "s.toml")
    assert not host.gets()
    host.study(tmp_path, rest="hours = [7, 10]")
    assert "no sound copy is stored" in cli("ingest", "s.toml", "--offline", status=2).err


def test_a_missing_month_stops_the_run(cli, host, tmp_path):
    host.study(tmp_path, end="2023-03-31")
    assert "t_2023-03.parquet is missing" in cli("ingest", "s.toml", status=2).err
    assert "is not stored" in cli("ingest", "s.toml", "--offline", status=2).err


def test_latest_tells_unpublished_from_missing_and_blocked(cli, host, tmp_path):
    months = [str(pd.Period(date.today(), "M") - back) for back in (4, 3, 2)]
    host.files.clear()
    first, second = host.publish(months[0]), host.publish(months[1])
    host.study(tmp_path, f"{months[0]}-01", '"latest"')
    assert "warning" not in cli("ingest", "s.toml").err
    assert_exact(host)
    host.blocked.add(f"t_{months[2]}.parquet")
    assert "blocked" in cli("ingest", "s.toml", status=1).err
    host.blocked.clear()
    host.publish(months[2])
    cli("ingest", "s.toml")
    cli("ingest", "s.toml", "--offline")
    assert_exact(host)
    del host.files[second]
    assert f"{second} is missing" in cli("ingest", "s.toml", "--data-dir=fresh", status=2).err
    host.files = {first: host.files[first]}
    assert f"tallied earlier stands: {second}" in cli("ingest", "s.toml").err


def test_latest_warns_when_the_source_has_stopped(cli, host, tmp_path):
    host.study(tmp_path, end='"latest"')
    assert "t_2023-03.parquet is overdue" in cli("ingest", "s.toml").err


def test_credentials_are_sent_but_never_shown(cli, host, tmp_path):
    study = tmp_path / "s.toml"
    study.write_text(
        study.read_text().replace("http://", "http://me:s3cret@").replace(".parquet", ".parquet?token=t0ken")
    )
    host.faults[JANUARY] = ["block", "reset"]
    result = cli("backtest", "s.toml", "--methods=Xmean")
    assert all(headers["Authorization"] == "Basic bWU6czNjcmV0" for _, _, headers in host.log)
    stored = b"".join(
        p.read_bytes() for folder in ("data", "reports") for p in Path(folder).rglob("*") if p.is_file()
    )
    for secret in ("s3cret", "t0ken"):
        assert secret not in result.out + result.err
        assert secret.encode() not in stored and secret.encode("utf-32-le") not in stored


@pytest.mark.parametrize("secret", ["me:pw@", "me:p@w@", "me:p/w@", "me:p#w@", "token@"])
def test_redaction(secret):
    assert redact(f"https://{secret}host:8/a/b.csv?sig=x#y") == "https://host:8/a/b.csv"


def test_no_network_is_said_promptly(cli, waits):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        error = cli("run", "nyc-taxi", f"--source=http://127.0.0.1:{unused.getsockname()[1]}", status=1).err
    assert "demo" in error and "--source" in error and "Prefect" not in error and sum(waits) <= 2


def test_a_pinned_checksum_must_match(cli, host, tmp_path):
    host.study(tmp_path, source=f'sha256 = {{"{JANUARY}" = "{"0" * 64}"}}')
    assert "not the one pinned" in cli("ingest", "s.toml", status=2).err


def test_a_folder_is_read_in_place_and_rows_outside_a_files_month_are_dropped(cli, host, tmp_path):
    Path("mirror").mkdir()
    for name, body in host.files.items():
        rows = pd.read_parquet(io.BytesIO(body))
        pd.concat(
            [
                rows,
                rows[:3].assign(
                    when=pd.Timestamp("2023-01-31 23:59:59" if name == FEBRUARY else "2023-02-01")
                ),
            ]
        ).to_parquet(f"mirror/{name}")
    assert "6 dropped: outside the file's period" in cli("ingest", "s.toml", "--source=mirror").out
    assert_exact(host)
    assert "Unverified data" in cli("backtest", "s.toml", "--methods=Xmean").out
    assert not host.log and not Path("data/s/raw").exists()


@pytest.mark.parametrize(
    "pattern",
    [
        "data/s/series.npz",
        "data/s/tallies/*",
        "data/s/raw/*.json",
        "data/s/backtest.npz",
        "reports/s/manifest.json",
    ],
)
def test_a_newer_format_is_refused_and_left_alone(cli, pattern, monkeypatch):
    monkeypatch.setattr("dmfm.report.figures.write_figures", lambda *arguments: {})
    cli("backtest", "s.toml", "--methods=Xmean")
    path = next(Path().glob(pattern))
    if path.suffix == ".json":
        path.write_text(json.dumps({"format_version": 99}))
    else:
        np.savez(path, format_version=99)
    before = path.read_bytes()
    assert "format version 99" in cli("backtest", "s.toml", "--methods=Xmean", status=2).err
    assert path.read_bytes() == before


def test_a_full_disk_is_a_clear_error(cli, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    assert "the disk is full: cannot write data/s/tallies" in cli("ingest", "s.toml", status=1).err
    assert not list(Path("data/s/tallies").iterdir())


def test_a_second_run_waits_for_the_first(cli, host):
    with locked(Path("data/s")):
        second = threading.Thread(target=cli, args=("ingest", "s.toml"))
        second.start()
        second.join(1)
        assert second.is_alive() and not host.log
    second.join(60)
    assert_exact(host)


def test_a_two_digit_year(cli, host, tmp_path):
    host.files = {name.replace("2023-", "23"): body for name, body in host.files.items()}
    Path("s.toml").write_text(Path("s.toml").read_text().replace("{year}-", "{yy}"))
    cli("ingest", "s.toml")
    assert_exact(host)


@pytest.mark.parametrize(
    "url", ["https://cdn.example/u/r@main/t.csv", "http://host:8080/a@b/t.csv", "s3://b/x@y.csv"]
)
def test_an_at_sign_in_a_path_is_no_secret(url):
    assert redact(url) == redact(f"{url}?mail=a@b") == redact(url.replace("://", "://me:pw@")) == url


def test_a_tally_by_an_older_reader_is_rebuilt_from_its_raw_file(cli, host, monkeypatch, aggregated):
    with monkeypatch.context() as patch:
        patch.setattr(Recipe, "of", lambda *arguments, of=Recipe.of: replace(of(*arguments), reader=1))
        cli("ingest", "s.toml")
    aggregated.clear()
    cli("ingest", "s.toml", "--offline")
    assert sorted(aggregated) == [JANUARY, FEBRUARY]

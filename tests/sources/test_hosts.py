"""Hosts as they really behave, and files that are absent or gone."""

import shutil
from itertools import count, cycle
from pathlib import Path

import numpy as np
import pytest
from helpers import trips, write

from dmfm.sources.patterns import matches


def rows(number, month="01"):
    return "".join(
        ["when,from,to\n", *(f"2023-{month}-{1 + i % 28:02d},a,b\n" for i in range(number))]
    ).encode()


def total():
    return np.nansum(np.load("data/s/series.npz")["values"])


@pytest.fixture
def study(cli, host, waits):
    def write_study(name="t.csv", series="", source=""):
        columns = 'time = "when"\norigin = "from"\ndestination = "to"'
        Path("s.toml").write_text(
            f'[source]\nurl = "{host.url}/{name}"\n{columns}\n{source}\n[series]\n{series}'
        )
        host.log.clear()

    host.files["t.csv"] = rows(280)
    write_study()
    return write_study


@pytest.mark.parametrize("command", ["ingest", "forecast"])
def test_an_edited_query_is_fetched_again(cli, host, study, command):
    host.etag = lambda body: '"the dataset"'
    host.files |= {"t.csv?kind=member": rows(280), "t.csv?kind=casual": rows(280).replace(b",b", b",c")}
    for kind, place in (("member", "b"), ("casual", "c")):
        study(f"t.csv?kind={kind}")
        cli(command, "s.toml")
        assert list(np.load("data/s/series.npz")["destinations"]) == [place]
    study("t.csv?kind=member")
    assert "query has changed" in cli("ingest", "s.toml", "--offline").err


def test_a_rotated_token_does_no_harm(cli, study):
    study("t.csv?token=1")
    cli("ingest", "s.toml")
    study("t.csv?token=2")
    assert "The series is up to date" in cli("ingest", "s.toml").err


@pytest.mark.parametrize("status", [400, 401, 403, 404, 405, 500])
def test_head_fails_where_get_works(cli, host, study, waits, status):
    host.head_status = status
    cli("ingest", "s.toml")
    assert total() == 280 and not waits


@pytest.mark.parametrize("tags", [count(), cycle("ab"), cycle("aabb")])
def test_balanced_servers_with_their_own_etags(cli, host, study, waits, tags):
    host.etag = lambda body: f'"{next(tags)}"'
    for _ in range(2):
        cli("ingest", "s.toml")
    assert total() == 280 and not waits and len(host.gets()) <= 3


def test_a_gzip_encoded_reply_that_is_cut_starts_again(cli, host, study):
    noise = np.random.default_rng(0).random(30_000)
    host.files["t.csv"] = "".join(["when,from,to,x\n", *(f"2023-01-01,a,b,{x}\n" for x in noise)]).encode()
    host.gzips, host.faults["t.csv"] = True, ["cut"]
    cli("ingest", "s.toml")
    assert total() == 30_000 and not any("Range" in headers for _, _, headers in host.log)


def test_a_reply_with_no_length_is_fetched_until_two_copies_agree(cli, host, study):
    host.sends_length, host.faults["t.csv"] = False, ["cut"]
    cli("ingest", "s.toml")
    assert total() == 280 and len(host.gets()) == 3


def test_new_content_of_the_same_size_with_no_validator(cli, host, study):
    host.etag = lambda body: None
    cli("ingest", "s.toml")
    host.files["t.csv"] = rows(280, "02")
    cli("ingest", "s.toml")
    assert np.load("data/s/series.npz")["times"][0] == np.datetime64("2023-02-01")


@pytest.mark.parametrize("end", ["2023-03-28", '"latest"'])
def test_an_absent_month_under_missing_is_a_gap(cli, host, study, end):
    host.files = {f"2023-{month}.csv": rows(280, month) for month in ("01", "03")}
    span = f"start = 2023-01-01\nend = {end}\n"
    study("{year}-{month}.csv", span + "missing = [{ start = 2023-02-01, end = 2023-02-27 }]")
    assert "2023-02.csv is missing" in cli("ingest", "s.toml", status=2).err
    study("{year}-{month}.csv", span + "missing = [{ start = 2023-01-29, end = 2023-02-28 }]")
    for flags in ([], ["--offline"]):
        cli("ingest", "s.toml", *flags)
        assert total() == 560 and np.isnan(np.load("data/s/series.npz")["values"][28:59]).all()


def test_a_day_off_need_not_have_a_file(cli, host, study):
    host.files = {
        f"2023-01-{day:02d}.csv": f"when,from,to\n2023-01-{day:02d},a,b".encode() for day in (5, 6, 9)
    }
    study("{year}-{month}-{day}.csv", 'start = 2023-01-05\nend = 2023-01-09\ndays = "business"')
    cli("ingest", "s.toml")
    assert total() == 3


def test_a_file_that_its_host_has_expired_stands(cli, host, study):
    host.files = {f"2023-{month}.csv": rows(280, month) for month in ("01", "02")}
    span = "start = 2023-01-01\nend = 2023-02-28\n"
    study("{year}-{month}.csv", span + 'every = "hour"')
    cli("ingest", "s.toml", "--discard-raw")
    del host.files["2023-01.csv"]
    for every in ("hour", "day", "month"):
        study("{year}-{month}.csv", span + f'every = "{every}"')
        assert "tallied earlier stands: 2023-01.csv" in cli("ingest", "s.toml").err and total() == 560
    study("{year}-{month}.csv", span + 'every = "30min"')
    assert "its host no longer has it" in cli("ingest", "s.toml", status=2).err
    host.files["t.csv"] = rows(280)
    study()
    cli("ingest", "s.toml")
    host.files.clear()
    assert "no longer at" in cli("ingest", "s.toml", status=1).err


def test_a_matched_file_that_vanishes_is_never_zeros(ingest):
    for day in (1, 2, 3, 4):
        write(f"2023-01-0{day},a,b", name=f"{day}.csv")
    ingest("*.csv")
    shutil.move("2.csv", "two.csv")
    assert "warning" not in ingest("*.csv").err
    Path("1.csv").unlink()
    assert "no longer has the rows of 1.csv" in ingest("*.csv").err
    Path("3.csv").unlink()
    for _ in range(2):
        assert "3.csv has vanished" in ingest("*.csv", status=2).err
    assert np.isnan(ingest("*.csv", series="missing = [2023-01-03]").series.values[1]).all()


@pytest.mark.parametrize(
    ("name", "reply"),
    [
        ("t.csv", (403, b"<Error><Code>AccessDenied</Code><Message>Request has expired</Message></Error>")),
        ("t.csv", (400, b"<Error><Code>ExpiredToken</Code></Error>")),
        ("t.csv?Expires=1000", (403, b"<Error><Code>AccessDenied</Code></Error>")),
    ],
)
def test_an_expired_link_is_named(cli, host, study, waits, name, reply):
    study(name)
    host.head_status, host.faults["t.csv"] = reply[0], [reply]
    assert "has expired" in cli("ingest", "s.toml", status=1).err and not waits


def test_a_file_that_is_being_prepared_is_waited_for(cli, host, study, waits):
    host.faults["t.csv"] = [(202, b"soon", {"Retry-After": 30}), (202, b"soon")]
    assert "still preparing" in cli("ingest", "s.toml").err and total() == 280 and waits == [30, 4]


def test_a_redirect_loop_is_named(cli, host, study):
    host.faults["t.csv"] = [(302, b"", {"Location": "/t.csv"})] * 300
    assert "redirects in a loop" in cli("ingest", "s.toml", status=1).err and len(host.log) < 15


def test_patterns_match_as_on_a_disk(tmp_path):
    names = ["a.csv", "b.txt", "x/a.csv", "x/y/ab.csv", "x/y/c.csv"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for pattern in ("*.csv", "**/*.csv", "x/**/?.csv", "x/*/[!a]*", "[ab].*"):
        found = {path.relative_to(tmp_path).as_posix() for path in tmp_path.glob(pattern)}
        assert found == {name for name in names if matches(name, pattern)}


def test_headers_come_from_the_environment_and_go_to_their_own_host_only(cli, host, study, monkeypatch):
    study(source='headers = { X-Key = "Bearer ${BIKES}" }')
    assert "environment variable BIKES" in cli("ingest", "s.toml", status=2).err
    monkeypatch.setenv("BIKES", "s3cret")
    host.faults["t.csv"] = [(302, b"", {"Location": f"http://localhost:{host.server_port}/t.csv"})]
    result = cli("backtest", "s.toml", "--methods=Xmean")
    sent = {(headers["Host"].partition(":")[0], headers.get("X-Key")) for _, _, headers in host.log}
    assert sent == {("127.0.0.1", "Bearer s3cret"), ("localhost", None)} and "s3cret" not in result.err
    assert not any(b"s3cret" in path.read_bytes() for path in Path().rglob("*.*") if path.is_file())


@pytest.mark.parametrize(
    ("rows", "query", "is_page"),
    [(1000, "", True), (500, "?%24limit=500", True), (1000, "?$limit=5000", False)],
)
def test_a_portal_s_first_page_is_named(cli, host, rows, query, is_page):
    host.files["abcd-1234.csv"] = trips(size=rows).to_csv().encode()
    columns = 'time = "when"\norigin = "from"\ndestination = "to"'
    Path("s.toml").write_text(f'[source]\nurl = "{host.url}/resource/abcd-1234.csv{query}"\n{columns}')
    assert ("first page" in cli("ingest", "s.toml").err) == is_page


def test_access_that_is_revoked_is_an_error(cli, host, study):
    host.files = {f"2023-{month}.csv": rows(280, month) for month in ("01", "02")}
    study("{year}-{month}.csv", 'start = 2023-01-01\nend = "latest"\n')
    cli("ingest", "s.toml")
    host.files.clear()
    assert "check the url and your access" in cli("ingest", "s.toml", status=1).err
    assert "560 kept" in cli("ingest", "s.toml", "--offline").out


def test_the_study_s_authorization_wins_over_netrc(cli, host, monkeypatch):
    Path("netrc").write_text("default login someone password other\n")
    monkeypatch.setenv("NETRC", "netrc")
    name = host.publish("2023-01")
    host.faults[name] = [(302, b"", {"Location": f"/moved/{name}"})]
    host.study(Path(), end="2023-01-31", source='headers = { Authorization = "Bearer ours" }')
    cli("ingest", "s.toml")
    assert {headers["Authorization"] for *_, headers in host.log} == {"Bearer ours"}


@pytest.mark.parametrize(("modified", "days"), [("Tue, 31 Jan 2023 09:00:00 GMT", 30), (None, 31)])
def test_the_hosts_date_shows_that_the_last_day_was_not_over(host, cli, modified, days):
    host.publish("2023-01")
    host.modified = modified
    columns = 'time = "when"\norigin = "from"\ndestination = "to"'
    Path("s.toml").write_text(
        f'[source]\nurl = "{host.url}/t_2023-01.parquet"\n{columns}\ntimezone = "UTC"\n'
    )
    cli("ingest", "s.toml")
    assert len(np.load("data/s/series.npz")["times"]) == days

"""Trips from PostgreSQL, SQLite and DuckDB, and forecasts into them, checked with each one's own driver."""

import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import threading
import tomllib
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote
from uuid import uuid4

import duckdb
import pandas as pd
import postgres
import pytest
from adbc_driver_postgresql import dbapi
from helpers import blocks, trips, until
from pandas.testing import assert_frame_equal

from dmfm.sources.databases.partitions import Partitions

pytestmark = pytest.mark.slow
ODD = "'); DROP TABLE trips; --"
TRIPS = trips(size=4000).replace("c", ODD)
COLUMNS = 'time = "when"\norigin = "from"\ndestination = "to"'
QUICK = '[backtest]\nlast = 5\nmethods = "Xmean"\n'
MANUAL = Path(__file__).parents[2] / "docs/databases.md"
ONLY_POSTGRES = pytest.mark.parametrize("db", ["postgres"], indirect=True)


@pytest.fixture(scope="module")
def port():
    if not postgres.programs() and not os.environ.get("DMFM_REQUIRE_POSTGRES"):
        pytest.skip("needs PostgreSQL's initdb and pg_ctl")
    with postgres.server() as port:
        yield port


class Db:
    def __init__(self, address, connect):
        self.address, self._connect = address, connect

    def sql(self, *statements):
        with closing(self._connect()) as connection, closing(connection.cursor()) as cursor:
            for statement in statements:
                cursor.execute(statement)
            names = [column[0] for column in cursor.description or ()]
            return pd.DataFrame(cursor.fetchall() if names else [], columns=names)

    def add(self, table):
        quoted = table.astype(str).map(lambda text: "'{}'".format(text.replace("'", "''")))
        self.sql(
            f"INSERT INTO trips VALUES {', '.join('(' + ', '.join(row) + ')' for row in quoted.to_numpy())}"
        )

    def study(self, source='table = "trips"', rest="", columns=COLUMNS):
        Path("s.toml").write_text(f'[source]\ndatabase = "{self.address}"\n{source}\n{columns}\n{rest}')

    def publishing(self, table="out"):
        self.study(rest=f'{QUICK}[publish]\ndatabase = "{self.address}"\ntable = {json.dumps(table)}\n')


@pytest.fixture(params=["postgres", "sqlite", "duckdb"])
def db(request, cli, monkeypatch):
    if request.param == "postgres":
        host, name = f"127.0.0.1:{request.getfixturevalue('port')}", f"d{uuid4().hex}"
        url = f"postgresql://dmfm:{quote(postgres.PASSWORD, safe='')}@{host}/"
        Db("", lambda: dbapi.connect(f"{url}postgres", autocommit=True)).sql(f"CREATE DATABASE {name}")
        monkeypatch.setenv("PASSWORD", postgres.PASSWORD)
        db = Db(
            f"postgresql://dmfm:${{PASSWORD}}@{host}/{name}",
            lambda: dbapi.connect(url + name, autocommit=True),
        )
    elif request.param == "sqlite":
        db = Db("sqlite:///t.db", lambda: sqlite3.connect("t.db", isolation_level=None))
    else:
        db = Db("t.duckdb", lambda: duckdb.connect("t.duckdb"))
    db.sql('CREATE TABLE trips ("when" TIMESTAMP, "from" TEXT, "to" TEXT, n INTEGER)')
    db.add(TRIPS)
    db.study()
    return db


def counts():
    return pd.read_parquet("data/s/counts.parquet").astype({"origin": str, "destination": str})


def assert_equals_file(cli, table):
    """The same rows in a file must give the same series and the same account of rows."""
    result = cli("ingest", "s.toml")
    table.to_csv("t.csv")
    Path("f.toml").write_text(f'[source]\nfiles = "t.csv"\n{COLUMNS}')
    assert cli("ingest", "f.toml").out.splitlines()[1:] == result.out.splitlines()[1:]
    assert_frame_equal(pd.read_parquet("data/s/counts.parquet"), pd.read_parquet("data/f/counts.parquet"))
    return result.err


def test_only_the_months_that_change_are_read(cli, db):
    assert "4 new or changed" in assert_equals_file(cli, TRIPS) and ODD in set(counts()["origin"])
    assert "0 new or changed" in (log := cli("ingest", "s.toml").err) and "Reading" not in log
    db.add(more := trips(1, 40, 1).assign(when=lambda rows: rows["when"] + pd.Timedelta(days=120)))
    table = pd.concat([TRIPS, more], ignore_index=True)
    assert f"Reading {(table['when'] >= '2024-04').sum():,} rows" in assert_equals_file(cli, table)
    db.sql(
        """UPDATE trips SET "to" = CASE "to" WHEN 'a' THEN 'b' WHEN 'b' THEN 'a' ELSE "to" END
        WHERE "when" < '2024-01-09'"""
    )
    table.loc[table["when"] < "2024-01-09", "to"] = table["to"].replace({"a": "b", "b": "a"})
    assert "1 new or changed" in assert_equals_file(cli, table)
    db.sql("""UPDATE trips SET "from" = NULL WHERE n = 1""", """UPDATE trips SET "when" = NULL WHERE n = 2""")
    assert_equals_file(
        cli,
        table.assign(**{"from": table["from"].mask(table.n == 1), "when": table["when"].mask(table.n == 2)}),
    )


def test_a_query_a_limit_on_corrections_and_a_month_that_vanishes(cli, db):
    db.study('query = "SELECT * FROM trips WHERE n > 1 -- a remark\\n;"\nrecheck_months = 2')
    assert_equals_file(cli, table := TRIPS.query("n > 1"))
    db.sql("DELETE FROM trips WHERE n = 2")
    assert_equals_file(cli, table.query("n > 2 or when < '2024-03-01'"))
    db.study('query = "SELECT * FROM trips WHERE n > 1"')
    db.sql("""DELETE FROM trips WHERE "when" >= '2024-02-01' AND "when" < '2024-03-01'""")
    assert "query/2024-02 has vanished" in cli("ingest", "s.toml", status=2).err


def test_init_and_offline(cli, db):
    address = db.address.replace("${PASSWORD}", quote(postgres.PASSWORD, safe=""))
    result = cli("init", address, "--table", "trips", "-o", "s.toml")
    assert tomllib.loads(Path("s.toml").read_text())["source"]["database"] == db.address
    assert "3cret" not in result.out + result.err and "trips among 3 x 3 places" in result.err
    cli("ingest", "s.toml", "--discard-raw")
    db.sql("DROP TABLE trips")
    assert "4,000 rows read" in cli("ingest", "s.toml", "--offline").out


@pytest.mark.parametrize("db", ["postgres", "duckdb"], indirect=True)
def test_types(cli, db):
    stop = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    db.sql(
        """CREATE TABLE "odd "" name"
            (z TIMESTAMPTZ, d DATE, "a""; --" UUID, b NUMERIC(9, 2), n NUMERIC(9, 3), e TEXT)""",
        f"""INSERT INTO "odd "" name" VALUES
            ('2024-03-01 03:30+00', '2024-03-01', '{stop}', 4953.10, 1.234, NULL),
            ('2024-03-01 23:30-05', '2024-03-02', '{stop}', 7, 12, NULL),
            ('infinity', NULL, '{stop}', 7, 1, NULL),
            ('2024-03-01 12:00+00', '2024-03-01', NULL, 7, 1, NULL)""",
    )
    ends = """origin = 'a"; --'\ndestination = "b"\ncount = "n"\ndrop = [["e", "=", "x"]]"""
    for time, days in (
        ('"z"\ntimezone = "America/New_York"', ["02-29", "03-01"]),
        ('"d"', ["03-01", "03-02"]),
    ):
        db.study("table = 'odd \" name'", "[series]\nend = 2024-03-02", f"time = {time}\n{ends}")
        assert re.search("1 dropped: blank origin.*\n.*1 dropped: blank time", cli("ingest", "s.toml").out)
        assert counts().to_numpy().tolist() == [
            [pd.Timestamp(f"2024-{day}"), stop, *rest]
            for day, rest in zip(days, [("4953.10", 1.234), ("7", 12)])
        ]


@pytest.mark.parametrize("time", ["strftime('%s', \"when\") + 0", "strftime('%d/%m/%Y %H:%M', \"when\")"])
@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_times_as_numbers_and_as_other_text(cli, db, time):
    query = json.dumps(f'SELECT {time} AS "when", "from", "to" FROM trips')
    db.study(f"query = {query}\n" + 'time_format = "epoch"' * ("%s" in time))
    assert_equals_file(cli, TRIPS)


def test_a_missing_table_or_column(cli, db):
    cli("ingest", "s.toml")
    db.study('table = "tripz"')
    assert re.search("cannot read .*tripz", cli("ingest", "s.toml", status=2).err)
    db.study(columns=COLUMNS.replace('"to"', '"end"'))
    assert "trips has no column 'end'. Its columns are: when, from" in cli("ingest", "s.toml", status=2).err
    db.study()
    assert "0 new or changed" in cli("ingest", "s.toml").err


@ONLY_POSTGRES
def test_the_password_stays_secret(cli, db, monkeypatch):
    db.publishing()
    literal = Path("s.toml").read_text().replace("${PASSWORD}", quote(postgres.PASSWORD, safe=""))
    Path("../literal.toml").write_text(literal)
    logs = [cli(command, "../literal.toml") for command in ("backtest", "forecast")]
    monkeypatch.setenv("PASSWORD", "wrong 3cret")
    logs.append(cli("forecast", "s.toml", status=1))
    assert "password authentication failed" in logs[-1].err
    monkeypatch.delenv("PASSWORD")
    assert "needs the environment variable PASSWORD" in cli("ingest", "s.toml", status=2).err
    Path("s.toml").write_text(literal.replace("%40", "%zz"))
    logs.append(cli("forecast", "s.toml", status=1))
    written = [path.read_bytes() for path in Path().glob("*/**/*") if path.is_file()]
    assert not any(b"3cret" in text for text in [*written, *((log.out + log.err).encode() for log in logs)])


@ONLY_POSTGRES
def test_a_run_sees_one_state_and_cannot_write(cli, db, monkeypatch):
    export = Partitions.export
    with monkeypatch.context() as patch:
        patch.setattr(
            Partitions, "export", lambda *given: (db.sql("DELETE FROM trips WHERE n = 1"), export(*given))[1]
        )
        assert_equals_file(cli, TRIPS)
    db.sql("CREATE SEQUENCE s")
    db.study("""query = "SELECT * FROM trips WHERE nextval('s') > 0" """)
    assert "read-only transaction" in cli("ingest", "s.toml", status=1).err


def relay(listener, port, most):
    """Pass each connection on to the server, and cut it after so many bytes of replies."""
    for _ in ("the driver's look at the types", "the run's own"):
        relay_one(listener, port, most)


def relay_one(listener, port, most):
    with listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port)) as server:

        def forward():
            with suppress(OSError):
                while data := client.recv(4096):
                    server.sendall(data)

        threading.Thread(target=forward, daemon=True).start()
        while most > 0 and (data := server.recv(4096)):
            client.sendall(data)
            most -= len(data)
        client.shutdown(socket.SHUT_RDWR)


@ONLY_POSTGRES
def test_a_connection_that_is_lost_in_mid_read(cli, db, port):
    db.sql("INSERT INTO trips SELECT trips.* FROM trips, generate_series(1, 24)")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener, port, 2_000_000), daemon=True).start()
        Path("s.toml").write_text(
            Path("s.toml").read_text().replace(str(port), str(listener.getsockname()[1]), 1)
        )
        log = cli("ingest", "s.toml", status=1).err
    assert "Reading 100,000 rows" in log and "error: " in log and "127.0.0.1" in log
    assert not list(Path("data/s").glob("*/*"))
    db.study()
    assert "100,000 kept" in cli("ingest", "s.toml").out


def test_the_missing_driver_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "adbc_driver_postgresql.dbapi", None)
    assert 'pip install ".[postgres]"' in cli("init", "postgresql://127.0.0.1:1/x", "--table=t", status=2).err


def next_day(db, day):
    db.add(
        trips(day, 33, 1).replace("c", ODD).assign(when=lambda rows: rows["when"] + pd.Timedelta(days=day))
    )


def test_the_tables_hold_each_published_forecast_once(cli, db):
    db.publishing('o"; ut')
    name = '"o""; ut'
    for _ in ("first", "again"):
        cli("forecast", "s.toml")
        routes, places = db.sql(f'SELECT * FROM {name}"'), db.sql(f'SELECT * FROM {name}_places"')
        assert len(routes) == 7 * 9 and len(places) == 7 * 3
    files = pd.read_parquet("reports/s/forecast.parquet"), pd.read_csv("reports/s/places.csv")
    fixed = ["study", "method", "cutoff", "issued_at"]
    assert list(routes) == [*fixed, "ds", "origin", "destination", "mean", "lo_80", "hi_80", "lo_95", "hi_95"]
    assert list(places) == [*fixed, *files[1].columns.str.replace("-", "_")]
    assert (
        routes.iloc[:, 5:].to_numpy().tolist()
        == files[0][
            ["origin", "destination", "Xmean", "Xmean-lo-80", "Xmean-hi-80", "Xmean-lo-95", "Xmean-hi-95"]
        ]
        .to_numpy()
        .tolist()
    )
    assert list(pd.to_datetime(routes["ds"])) == list(files[0]["ds"]) and ODD in set(places["place"])
    issued = json.loads(Path("reports/s/status.json").read_text())["forecast"]["issued_at"]
    assert pd.Timestamp(routes["issued_at"][0]).floor("s") == pd.Timestamp(issued)
    assert {(row.study, row.method, str(row.cutoff)) for row in routes.itertuples()} == {
        ("s", "Xmean", "2024-04-29 00:00:00")
    }

    cli("forecast", "s.toml", "--method=Xrw", "--horizon=2")
    next_day(db, 120)
    cli("forecast", "s.toml")
    next_day(db, 121)
    Path("s.toml").write_text(Path("s.toml").read_text() + "[checks]\nmax_age_days = 1")
    cli("forecast", "s.toml", status=3)
    found = db.sql(f'SELECT method, count(*) FROM {name}" GROUP BY cutoff, method ORDER BY cutoff')
    assert found.to_numpy().tolist() == [["Xrw", 18], ["Xmean", 63]]


def test_a_table_of_another_layout_is_left_alone(cli, db):
    db.publishing("trips")
    assert "is not a table of forecasts" in cli("forecast", "s.toml", status=2).err
    assert len(db.sql("SELECT * FROM trips")) == len(TRIPS)


@ONLY_POSTGRES
def test_what_a_database_missed_is_delivered_later(cli, db, port):
    db.publishing("public.out")
    source, _, target = (study := Path("s.toml").read_text()).partition("[publish]")
    Path("s.toml").write_text(f"{source}[publish]{target.replace(str(port), '1', 1)}")
    for day in (120, 121):
        next_day(db, day)
        assert "cannot write to postgresql://127.0.0.1:1/" in cli("forecast", "s.toml", status=1).err
    assert pd.read_csv("reports/s/forecast.csv")["ds"].min() == "2024-05-02"
    Path("s.toml").write_text(study)
    cli("forecast", "s.toml")
    assert [len(db.sql(f"SELECT DISTINCT cutoff FROM {table}")) for table in ("out", "out_places")] == [2, 2]
    assert not list(Path("reports/s/outbox").iterdir())


KILLED = """
import os, signal, sys
import adbc_driver_postgresql.dbapi, pandas, pyarrow.dataset
from pathlib import Path
from dmfm.publish import database
from dmfm.study.files import load_study

def states():
    with database.connected(study.publish.database, Path(), writes=True) as connection:
        counts = (connection.read(f"SELECT count(*) FROM out{end}").read_all() for end in ("", "_places"))
        print(*(count[0][0] for count in counts), flush=True)

def killed_at(line):
    def trace(frame, event, argument):
        nonlocal line
        if "publish/database" in frame.f_code.co_filename or frame.f_code.co_name == "transaction":
            line -= event == "line"
            if not line:
                os.kill(os.getpid(), signal.SIGKILL)
            return trace
    sys.settrace(trace)
    database.deliver(Path("reports/s"), study)

def in_a_child(work, *arguments):
    if not (child := os.fork()):
        work(*arguments)
        os._exit(0)
    return os.waitpid(child, 0)[1]

study, line = load_study("s.toml"), 1
while in_a_child(killed_at, line):
    in_a_child(states)
    line += 7
in_a_child(states)
"""


@pytest.mark.slow
def test_a_kill_leaves_a_forecast_whole_or_absent(cli, db, monkeypatch):
    """The new forecast, of two days, replaces one of seven from the same cutoff."""
    db.publishing()
    cli("forecast", "s.toml")
    monkeypatch.setattr("dmfm.publish.database.deliver", lambda *arguments: None)
    cli("forecast", "s.toml", "--horizon=2")
    states = subprocess.check_output([sys.executable, "-c", KILLED], text=True).splitlines()
    assert len(states) > 8 and set(states) == {"63 21", "18 6"} and states[-1] == "18 6"


@ONLY_POSTGRES
@pytest.mark.slow
def test_the_manual(cli, db, port, served):
    """Its commands run as printed, on this server, but for the schedule, which tests/flows covers."""
    page = Path(__file__).parents[2] / "docs/databases.md"
    script = re.sub(r"(?m)^(pip install|export PASSWORD|dmfm schedule).*", "", "\n".join(blocks(page, "sh")))
    script = script.replace("postgresql://forecaster:${PASSWORD}@db.example.org/city", db.address)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["sh", "-ec", script], env=os.environ | served | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0 and "3cret" not in result.stdout + result.stderr, result.stderr
    latest = db.sql(blocks(page, "sql")[0].rstrip(";\n"))
    assert list(latest["mean"]) == pytest.approx(list(pd.read_csv("reports/trips/forecast.csv")["DMFMX"]))


def owner_s_table(db, **types):
    """Make the table of routes from the manual's statement, with other types for some columns."""
    (statement,) = (block for block in blocks(MANUAL, "sql") if block.startswith("CREATE TABLE"))
    for column, kind in types.items():
        statement = re.sub(rf"\b{column} [a-z ]+", f"{column} {kind}", statement)
    db.sql("DROP TABLE IF EXISTS od_forecast", statement)
    db.publishing("od_forecast")


@ONLY_POSTGRES
def test_a_table_that_its_owner_made_keeps_its_types(cli, db):
    db.sql("""UPDATE trips SET "from" = 6000 + ascii("from"), "to" = 6000 + ascii("to")""")
    for column, kind in {"mean": "bigint", "ds": "timestamptz", "method": "integer"}.items():
        owner_s_table(db, **{column: kind})
        assert f"change the type of {column} (" in cli("forecast", "s.toml", status=2).err
    owner_s_table(db, origin="integer", mean="numeric", ds="date", lo_80="real", issued_at="timestamp")
    for _ in ("first", "again"):
        cli("forecast", "s.toml")
    ours, theirs = (
        pd.read_csv("reports/s/forecast.csv"),
        db.sql("SELECT origin, ds::text, mean::float8 FROM od_forecast"),
    )
    assert_frame_equal(
        theirs, ours[["origin", "ds", "Xmean"]].rename(columns={"Xmean": "mean"}), check_dtype=False
    )


@pytest.mark.parametrize("db", ["postgres", "duckdb"], indirect=True)
def test_a_view_is_read_in_the_database_s_own_zone(cli, db):
    """The server's is Tokyo's. A DuckDB file has none, so it takes the study's."""
    db.sql(
        """CREATE VIEW days AS SELECT date_trunc('day', "when" AT TIME ZONE 'Asia/Tokyo') AS "when",
        "from", "to", count(*) AS n FROM trips GROUP BY 1, 2, 3"""
    )
    db.study('table = "days"\ncount = "n"\ntimezone = "Asia/Tokyo"')
    cli("ingest", "s.toml")
    assert counts().groupby("ds")["count"].sum().tolist() == TRIPS.groupby(TRIPS.when.dt.date).size().tolist()


@ONLY_POSTGRES
def test_a_latin1_database_a_role_with_few_rights_and_money(cli, db, port):
    name = f"d{uuid4().hex}"
    db.sql(
        f"CREATE DATABASE {name} ENCODING LATIN1 TEMPLATE template0", f"CREATE ROLE {name} LOGIN PASSWORD 'x'"
    )
    url = (
        f"postgresql://dmfm:{quote(postgres.PASSWORD, safe='')}@127.0.0.1:{port}/{name}?client_encoding=UTF8"
    )
    old = Db(f"postgresql://{name}:x@127.0.0.1:{port}/{name}", lambda: dbapi.connect(url, autocommit=True))
    old.sql('CREATE TABLE trips ("when" TIMESTAMP, "from" TEXT, "to" TEXT, fare MONEY)')
    old.add(TRIPS.replace("a", "Zürich").assign(n=1000 * TRIPS.n - 1000.5))
    owner_s_table(old)
    old.sql(
        "ALTER TABLE trips ADD secret TEXT",
        f'GRANT SELECT ("when", "from", "to", fare) ON trips TO {name}',
        f"GRANT ALL ON od_forecast TO {name}",
        f"GRANT CREATE ON SCHEMA public TO {name}",
        f"CREATE SCHEMA AUTHORIZATION {name}",
    )
    Path("s.toml").write_text(
        Path("s.toml").read_text().replace(COLUMNS, f'{COLUMNS}\ndrop = [["fare", "<", 0]]')
    )
    cli("forecast", "s.toml")
    assert counts()["count"].sum() == (TRIPS.n > 1).sum()
    for query in ("SELECT origin FROM public.od_forecast", "SELECT place FROM public.od_forecast_places"):
        assert "Zürich" in set(old.sql(query).iloc[:, 0])


@ONLY_POSTGRES
@pytest.mark.parametrize("source", ['table = "parted"', 'query = "SELECT * FROM parted"'])
def test_a_partition_that_is_reloaded_as_a_run_starts_is_read_whole(cli, db, source):
    db.sql(
        'CREATE TABLE parted (LIKE trips) PARTITION BY RANGE ("when")',
        "CREATE TABLE early PARTITION OF parted DEFAULT",
        "CREATE TABLE late PARTITION OF parted FOR VALUES FROM ('2024-04-01') TO ('2025-01-01')",
        "INSERT INTO parted SELECT * FROM trips",
    )
    db.study(source)
    with closing(db._connect()) as loader, closing(loader.cursor()) as cursor:
        for statement in (
            "BEGIN",
            "TRUNCATE late",
            """INSERT INTO late SELECT * FROM trips WHERE "when" >= '2024-04-01'""",
        ):
            cursor.execute(statement)

        def commit_once_waited_for():
            until(lambda: len(db.sql("SELECT 1 FROM pg_locks WHERE NOT granted")), 30)
            cursor.execute("COMMIT")

        (thread := threading.Thread(target=commit_once_waited_for)).start()
        cli("ingest", "s.toml")
        thread.join()
    assert counts()["count"].sum() == len(TRIPS)


def test_a_withdrawn_or_expired_forecast_leaves_the_table(cli, db):
    def cutoffs():
        cli("forecast", "s.toml")
        return [str(each)[:10] for each in db.sql("SELECT DISTINCT cutoff FROM out_places ORDER BY 1").cutoff]

    db.publishing()
    cutoffs()
    next_day(db, 120)
    assert cutoffs() == ["2024-04-29", "2024-04-30"]
    db.sql("""DELETE FROM trips WHERE "when" >= '2024-04-30'""")
    assert cutoffs() == ["2024-04-29"] and len(list(Path("reports/s/issued").iterdir())) == 3
    Path("s.toml").write_text(Path("s.toml").read_text() + "keep_days = 0")
    next_day(db, 120)
    assert cutoffs() == ["2024-04-30"]


@ONLY_POSTGRES
def test_a_timeout_is_named_and_300_months_need_few_files(cli, db):
    db.study('query = "SELECT * FROM trips WHERE pg_sleep(0.01) IS NOT NULL"')
    Path("s.toml").write_text(
        Path("s.toml").read_text().replace(db.address, f"{db.address}?options=-cstatement_timeout%3D300")
    )
    assert "statement timeout" in (said := cli("ingest", "s.toml", status=1).err) and "a file" not in said
    db.sql("""INSERT INTO trips SELECT timestamp '1999-01-01' + n * interval '1 month', 'a', 'b', 1
        FROM generate_series(0, 299) n""")
    code = (
        "import resource, pathlib; from dmfm.sources.databases import addresses, partitions\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))\n"
        f"with addresses.connected({db.address!r}, pathlib.Path()) as connection:\n"
        "    rows = partitions.Partitions(connection, 'trips', list(connection.schema('trips')))\n"
        "    print(rows.export({month: pathlib.Path(month) for month in rows.versions()}).total())"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code])) == len(TRIPS) + 300


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_julian_days_are_read(cli, db):
    db.sql('UPDATE trips SET "when" = julianday("when")')
    assert_equals_file(cli, TRIPS)


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_a_duckdb_file_is_waited_for_and_suits_older_versions(cli, db):
    db.study(rest=f'{QUICK}[publish]\ndatabase = "out.duckdb"')
    cli("forecast", "s.toml")
    assert int.from_bytes(Path("out.duckdb").read_bytes()[12:20], "little") == 64  # that of DuckDB 0.9 to 1.1
    code = "import duckdb, time; held = duckdb.connect('out.duckdb', read_only=True)\n"
    code += "print(flush=True); time.sleep(4)"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        assert "Wrote" in cli("forecast", "s.toml", "--horizon=2").err

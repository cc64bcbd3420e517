"""Against a real S3 server on loopback."""

import logging
from pathlib import Path
from uuid import uuid4

import boto3
import numpy as np
import pytest
from helpers import trips
from moto.server import ThreadedMotoServer
from numpy.testing import assert_array_equal

COLUMNS = 'time = "when"\norigin = "from"\ndestination = "to"'


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(cli, endpoint, monkeypatch, waits):
    """Four months, in the bucket and in a folder."""
    settings = {
        "ENDPOINT_URL": endpoint,
        "REGION": "us-east-1",
        "ACCESS_KEY_ID": "key",
        "SECRET_ACCESS_KEY": "s3cret",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    bucket = boto3.resource("s3", "us-east-1").create_bucket(Bucket=uuid4().hex)
    for month, rows in (table := trips()).groupby(table["when"].dt.strftime("%Y/%m")):
        Path("in", month).mkdir(parents=True)
        rows.to_parquet(f"in/{month}/t.parquet")
        bucket.upload_file(f"in/{month}/t.parquet", f"in/{month}/t.parquet")
    return bucket


@pytest.mark.parametrize("source", ['files = "%sin/**/*.parquet"', 'url = "%sin/{year}/{month}/t.parquet"'])
def test_the_same_series_as_from_a_folder_and_no_second_download(cli, bucket, caplog, source):
    def downloads(*flags):
        with caplog.at_level(logging.INFO, "werkzeug"):
            caplog.clear()
            cli("ingest", "s.toml", *flags)
            return sum("GET /" in line and "t.parquet" in line for line in caplog.messages)

    for name, root in (("folder", ""), ("s", f"s3://{bucket.name}/")):
        Path(f"{name}.toml").write_text(
            f"[source]\n{source % root}\n{COLUMNS}\n[series]\nstart = 2024-01-01\nend = 2024-04-29"
        )
    cli("ingest", "folder.toml")
    assert [downloads(), downloads(), downloads("--offline")] == [4, 0, 0]
    assert_array_equal(*(np.load(f"data/{name}/series.npz")["values"] for name in ("folder", "s")))
    bucket.put_object(Key="in/2024/01/t.parquet", Body=trips(1, 10, 31).to_parquet())
    assert downloads() == 1 and np.load("data/s/series.npz")["values"][:31].sum() == 10
    cli("backtest", "s.toml", "--methods=Xmean")
    assert not any(b"s3cret" in path.read_bytes() for path in Path().rglob("*.*") if path.is_file())


def test_what_is_absent_or_out_of_reach_is_named(cli, bucket, monkeypatch):
    Path("s.toml").write_text(f'[source]\nfiles = "s3://{bucket.name}/out/*.csv"\n{COLUMNS}')
    assert "no file matches s3://" in cli("ingest", "s.toml", status=2).err
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    assert "cannot reach s3://" in cli("ingest", "s.toml", status=1).err


@pytest.mark.parametrize("files", ["in", "in/", "in/**/*"])
def test_a_bucket_is_listed_as_a_disk_is(ingest, bucket, files):
    extra = trips(size=10).to_parquet()
    for key in (
        "in/.old/t.parquet",
        "in/.t.parquet",
        "in/_temporary/t.parquet",
        "in/2024_$folder$",
        "in/2024/",
    ):
        bucket.put_object(Key=key, Body=extra)
    for size, key in ((1, "in//t.parquet"), (2, f"in/{'long/' * 80}t.parquet")):
        bucket.put_object(Key=key, Body=trips(size, size).to_parquet())
    assert ingest(f"s3://{bucket.name}/{files}").rows["read"] == 3003


def test_a_delta_table_in_a_bucket(ingest, bucket):
    bucket.put_object(Key="in/_delta_log/00.json", Body=b"{}")
    assert "in is a Delta table" in ingest(f"s3://{bucket.name}/in/*/*/*.parquet", status=2).err


def test_the_endpoint_may_come_from_aws_s_own_file(ingest, bucket, endpoint, monkeypatch):
    Path("config").write_text(f"[default]\nendpoint_url = {endpoint}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(Path("config").absolute()))
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("HTTPS_PROXY", "http://127.0.0.1:1")  # if the file were ignored, nothing would leave
    assert ingest(f"s3://{bucket.name}/in").rows["read"] == 3000


def test_a_proxy_and_a_refusal_for_each_absent_key(cli, bucket, host, monkeypatch):
    """The host stands in for a proxy, and answers as S3 does to a user who may not list the bucket."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1/behind-a-proxy")
    for name, value in (("http_proxy", host.url), ("no_proxy", "other")):
        monkeypatch.setenv(name, value)
    host.publish("2023-01")
    source = f'url = "s3://trips/t_{{year}}-{{month}}.parquet"\n{COLUMNS}'
    Path("s.toml").write_text(f'[source]\n{source}\n[series]\nstart = 2023-01-01\nend = "latest"')
    assert "20,000 kept" in cli("ingest", "s.toml").out
    host.faults["t_2023-02.parquet"] = [(403, b"<Error><Code>InvalidAccessKeyId</Code></Error>")]
    assert "InvalidAccessKeyId" in cli("ingest", "s.toml", status=1).err

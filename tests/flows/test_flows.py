"""The commands that use Prefect, as separate processes."""

import json
import os
import random
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from datetime import date
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import requests
from distributed import Client, LocalCluster
from helpers import blocks, prefect_server, until

QUICK = '[backtest]\nmethods = ["MFMLSE", "iAR"]\nlast = 30'


@contextmanager
def started(environment, *arguments):
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-m", "dmfm", *arguments], env=environment, stdout=pipe, stderr=pipe, text=True
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    member.kill()


def history():
    path = Path("reports/s/history.jsonl")
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@pytest.mark.slow
def test_the_demo_runs_on_a_temporary_server_and_says_simulated_everywhere(cli, environment, host):
    """Behind a proxy, with a profile of the user's own, a password, and a home that cannot be written."""
    Path("profiles.toml").write_text('active = "mine"\n[profiles.mine]\nPREFECT_LOGGING_LEVEL = "INFO"')
    awkward = {
        "HTTP_PROXY": host.url,
        "NO_PROXY": "",
        "no_proxy": "",
        "PREFECT_PROFILES_PATH": "profiles.toml",
        "PREFECT_HOME": "profiles.toml/home",
        "PREFECT_SERVER_API_AUTH_STRING": "me:pw",
    }
    with started(environment | awkward, "run", "demo") as process:
        out, err = process.communicate(timeout=250)
    assert process.returncode == 0 and not host.log, err
    assert "MFML2E" in out and "Simulated" in out and not re.search(r"\| (INFO|WARNING)|Traceback", err)
    for name in (
        "rmse.csv",
        "rmse.md",
        "index.html",
        "forecast.csv",
        "forecast.parquet",
        "forecasts.parquet",
        "manifest.json",
    ):
        assert b"imulated" in Path("reports/demo", name).read_bytes()
    scores = pd.read_csv("reports/demo/rmse.csv", index_col=0)["rmse"]
    assert scores.notna().sum() == 18 and scores["DMFMX"] < scores["MFMLSE"] < scores["Xmean"]
    assert (
        json.loads(Path("reports/demo/manifest.json").read_text())["rows"]["dropped"]["total_amount < 0"] > 0
    )


@pytest.mark.slow
def test_a_schedule_fires_picks_up_a_new_month_and_stops(cli, host, tmp_path, environment):
    months = [str(pd.Period(date.today(), "M") - back) for back in (4, 3, 2)]
    host.publish(months[0])
    host.publish(months[1])
    host.study(tmp_path, f"{months[0]}-01", '"latest"', rest=QUICK)
    # A sixth field is seconds, which saves waiting whole minutes.
    with started(environment, "schedule", "s.toml", "--cron", "* * * * * */15") as process:
        api = re.search(r"http://127.0.0.1:\d+", process.stdout.readline())[0] + "/api"
        assert "no max_age_days" in process.stderr.readline()
        until(history)
        host.log.clear()
        name = host.publish(months[2])
        until(lambda: (history()[-1]["until"] or "").startswith(months[2]))
        assert host.gets() == [name]

        ours = {"artifacts": {"key": {"any_": ["s-rmse"]}}}
        artifacts = until(lambda: requests.post(f"{api}/artifacts/filter", json=ours, timeout=30).json())
        assert "| MFMLSE |" in artifacts[0]["data"].replace("*", "")
        expected = {
            "series",
            "backtest",
            "forecast",
            "report",
            f"t_{months[0]}.parquet",
            f"t_{months[1]}.parquet",
        }
        until(
            lambda: (
                expected
                <= {
                    re.sub(r"-\w{3}$", "", run["name"])
                    for run in requests.post(f"{api}/task_runs/filter", timeout=30).json()
                }
            )
        )

        host.head_status, host.faults[name] = 401, [401] * 100
        assert any("the run failed" in line and "HTTP 401" in line for line in islice(process.stderr, 200))

        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
        until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children), 20)


@pytest.mark.slow
def test_dask_workers_with_their_own_folders_survive_a_kill(cli, host, tmp_path, environment, served):
    for month in range(1, 5):
        host.publish(f"2023-0{month}")
    host.study(tmp_path, end="2023-04-30", rest=QUICK)
    cli("backtest", "s.toml", "--data-dir=alone", "--reports-dir=alone")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "env": {"PREFECT_HOME": environment["PREFECT_HOME"], "DO_NOT_TRACK": "1"},
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        for index, worker in enumerate(pids := client.run(os.getpid)):
            (home := tmp_path / f"worker{index}").mkdir()
            client.run(os.chdir, home, workers=[worker])

        def kill_a_busy_worker():
            os.kill(
                pids[next(worker for worker, tasks in client.processing().items() if tasks)], signal.SIGKILL
            )

        host.faults["t_2023-02.parquet"] = [kill_a_busy_worker]
        with started(served, "run", "s.toml", "--dask", cluster.scheduler_address) as process:
            err = process.communicate(timeout=250)[1]
        assert process.returncode == 0, err
        assert set(client.run(os.getpid).values()) != set(pids.values())
    assert not Path("data/s/raw").exists()
    np.testing.assert_array_equal(
        np.load("data/s/series.npz")["values"], np.load("alone/s/series.npz")["values"]
    )
    assert Path("reports/s/rmse.md").read_text() == Path("alone/s/rmse.md").read_text()


@pytest.mark.slow
def test_a_killed_run_needs_no_clean_up(cli, host, tmp_path):
    for month in range(1, 5):
        host.publish(f"2023-0{month}")
    host.study(tmp_path, end="2023-04-30", rest=QUICK)
    cli("backtest", "s.toml", "--data-dir=calm", "--reports-dir=calm")
    for sign in ("data/s/raw/*", "data/s/tallies/*", "data/s/series.npz", "reports/s/.unfinished*/*"):
        with started(None, "backtest", "s.toml") as process:
            until(lambda sign=sign: any(Path().glob(sign)))
            time.sleep(random.Random(sign).uniform(0, 0.05))
            process.kill()
    cli("backtest", "s.toml")
    assert Path("reports/s/rmse.csv").read_text() == Path("calm/s/rmse.csv").read_text()
    assert not list(Path().rglob(".unfinished*"))


@pytest.mark.slow
def test_a_killed_run_leaves_no_server_behind(cli, environment):
    with started(environment, "run", "demo") as process:
        children = until(lambda: (found := psutil.Process(process.pid).children())[1:] and found)
        time.sleep(2)
        process.kill()
        until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children), 60)


@pytest.mark.slow
def test_two_first_runs_at_once_do_not_share_a_database(cli, host, tmp_path, environment):
    """Nor do they open the one in Prefect's home, which a newer Prefect has migrated here."""
    (home := tmp_path / "home").mkdir()
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        database.executescript("CREATE TABLE alembic_version AS SELECT 'from a later version' AS version_num")
    before = (home / "prefect.db").read_bytes()
    host.publish("2023-01")
    host.publish("2023-02")
    host.study(tmp_path, rest=QUICK)
    Path("other.toml").write_text(Path("s.toml").read_text())
    own = environment | {"PREFECT_HOME": str(home)}
    with started(own, "run", "s.toml") as first, started(own, "run", "other.toml") as second:
        for process in (first, second):
            err = process.communicate(timeout=250)[1]
            assert process.returncode == 0, err
    assert (home / "prefect.db").read_bytes() == before


def test_a_bad_cron_expression_is_a_mistake_not_a_crash(cli, environment):
    with started(environment, "schedule", "demo", "--cron", "daily") as process:
        assert "not a cron expression" in process.communicate(timeout=60)[1] and process.returncode == 2


@pytest.fixture
def server(environment):
    """A server for the one test that kills it."""
    with prefect_server(environment) as own:
        yield own


@pytest.mark.slow
def test_a_real_server_hears_of_every_failure_and_its_loss_ends_the_schedule(cli, host, tmp_path, server):
    host.publish("2023-01")
    host.faults[host.publish("2023-02")] = [503]
    host.study(tmp_path, rest=f"{QUICK}\n[checks]\nmax_age_days = 3")
    with started(server.environment | {"PREFECT_API_AUTH_STRING": "me:wrong"}, "run", "s.toml") as process:
        assert "needs credentials" in process.communicate(timeout=60)[1] and process.returncode == 1
    assert history()[-1]["state"] == "failed"

    automation, _ = blocks(Path(__file__).parents[2] / "docs/scheduling.md", "python")
    subprocess.run(
        [sys.executable, "-c", automation], env=server.environment | {"WEBHOOK_URL": host.url}, check=True
    )
    with started(server.environment, "run", "s.toml") as process:
        assert "days old" in process.communicate(timeout=150)[1] and process.returncode == 3
    assert "days old" in until(lambda: host.posts)[0] and '"FAILED"' in server.ask("flow_runs")
    for record in ("logs", "artifacts"):
        until(lambda record=record: all(text in server.ask(record) for text in ("days old", "HTTP 503")))
    assert "The forecast is held" in Path("reports/s/index.html").read_text()
    assert "old_data" in host.posts[0] and json.loads(server.ask("flow_runs"))[0]["name"] == "s"
    stages = dict.fromkeys(["files", "series", "backtest", "report"], "COMPLETED") | {"forecast": "FAILED"}
    until(
        lambda: (
            stages.items()
            <= {run["name"]: run["state_type"] for run in json.loads(server.ask("task_runs"))}.items()
        )
    )

    def is_alerted(cause):
        """The cause reaches the webhook, the status and the history."""
        until(lambda: any(cause in post for post in host.posts))
        return cause in Path("reports/s/status.json").read_text() and cause in str(history()[-1]["findings"])

    study = Path("s.toml").read_text()
    Path("s.toml").write_text(study.replace('"when"', '"wen"'))
    with started(server.environment, "run", "s.toml") as process:
        assert process.wait(150) == 2 and is_alerted("has no column")
    Path("s.toml").write_text(study)

    host.head_status, host.faults["t_2023-01.parquet"] = 503, [503] * 100  # so that a run waits to be stopped
    with started(
        server.environment, "schedule", "s.toml", "--cron", "0 0 1 1 *", "--timezone=Asia/Tokyo"
    ) as process:
        assert "Asia/Tokyo" in process.stdout.readline()
        (deployment,) = until(lambda: json.loads(server.ask("deployments")))
        assert deployment["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"

        def start_a_run():
            host.log.clear()
            run = server.post(
                f"deployments/{deployment['id']}/create_flow_run", {"state": {"type": "SCHEDULED"}}
            )
            return until(lambda: host.log) and run.json()["id"]

        server.post(f"flow_runs/{start_a_run()}/set_state", {"state": {"type": "CANCELLING"}})
        assert any("the run was cancelled" in line for line in islice(process.stderr, 200))
        assert is_alerted("the run was cancelled")

        start_a_run()
        for child in psutil.Process(process.pid).children():
            if "prefect" in " ".join(child.cmdline()[1:3]):
                child.kill()
        assert any("the run crashed" in line for line in islice(process.stderr, 200))
        assert is_alerted("the run crashed")
        server.process.kill()
        assert "stopped answering" in process.communicate(timeout=150)[1] and process.returncode == 1


OTHER_PEOPLE_S_FLOWS = """
import json, os, tempfile, time
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from dmfm.flows import run_study
from prefect import flow
from prefect.artifacts import Artifact
import dmfm.flows.study

@flow
def both():
    with ThreadPoolExecutor(2) as pool:
        studies = [Path("north.toml"), Path("south.toml")]
        runs = [pool.submit(copy_context().run, run_study, study) for study in studies]
    return [run.result() for run in runs]

both()
for name, other in (("north", "south"), ("south", "north")):
    notes = Artifact.get(f"{name}-rmse").data
    assert f"lost{name}" in notes and f"lost{other}" not in notes, notes
assert all(each["description"] for each in run_study.parameters.properties.values())

alerts, dmfm.flows.study.execute = [], lambda *arguments: time.sleep(30)
dmfm.flows.study.emit_event = lambda event, **details: alerts.append(event)
assert run_study.with_options(timeout_seconds=1)("north.toml", return_state=True).name == "TimedOut"
assert alerts == ["dmfm.forecast.held"]
assert json.loads(Path("reports/north/status.json").read_text())["state"] == "held"
"""


@pytest.mark.slow
def test_subflows_keep_their_warnings_apart_and_a_timeout_alerts(cli, served, counts):
    y, days = counts()
    np.savez("s.npz", values=y, times=days)
    for name in ("north", "south"):
        sums = f'[sums.some]\norigins = {{ 0 = "a", lost{name} = "a" }}'
        Path(f"{name}.toml").write_text(f'[source]\nfiles = "s.npz"\n{QUICK}\n{sums}')
    Path("flows_of_mine.py").write_text(OTHER_PEOPLE_S_FLOWS)
    done = subprocess.run([sys.executable, "flows_of_mine.py"], env=served, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.slow
def test_a_work_pool_refuses_the_default_folders(cli, served):
    deploy = (
        "from dmfm.flows import run_study; from prefect.deployments import run_deployment\n"
        "from prefect.deployments.runner import EntrypointType\n"
        "run_study.to_deployment('lost', work_pool_name='pool', parameters={'study': 'demo'}, "
        "entrypoint_type=EntrypointType.MODULE_PATH).apply(); run_deployment('dmfm/lost', timeout=0)"
    )
    prefect = [sys.executable, "-m", "prefect"]
    for command in (
        [*prefect, "work-pool", "create", "pool", "--type=process"],
        [sys.executable, "-c", deploy],
    ):
        subprocess.run(command, env=served, check=True, capture_output=True)
    worker = subprocess.run(
        [*prefect, "worker", "start", "--pool=pool", "--run-once"], env=served, capture_output=True, text=True
    )
    assert "give absolute paths as data_dir" in worker.stdout + worker.stderr

"""Running the flow: once, or on a schedule against a real Prefect server."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dmfm.flows.study import run_study
from prefect import get_client, serve
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import EntrypointType
from prefect.settings import PREFECT_API_URL, temporary_settings

from dmfm.errors import HostError, InputError
from dmfm.progress import log
from dmfm.sources.addresses import redact
from dmfm.study.loading import load_study

START_UP_LIMIT = 180  # seconds
QUIET = subprocess.DEVNULL


def run_once(parameters: dict[str, Any]) -> str:
    if url := PREFECT_API_URL.value():
        _require_server(url)
    else:
        log.info("Starting a temporary Prefect server")
    with _watchdog():
        return str(run_study(**parameters))


def run_on_schedule(parameters: dict[str, Any], cron: str) -> None:
    """Serve until Ctrl-C or SIGTERM."""
    try:
        CronSchedule(cron=cron)
    except ValueError:
        raise InputError(
            f"{cron!r} is not a cron expression; expected five fields, such as '0 6 * * *'"
        ) from None
    name = load_study(parameters["study"]).name
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, SystemExit), _watchdog(), _server() as url:
        deployment: Any = run_study.to_deployment(
            re.sub(r"[%&<>]", "-", name),
            cron=cron,
            parameters=parameters,
            # By path, the flow's file would be loaded outside its package.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        print(
            f"Running {name} at '{cron}' (UTC). Prefect's page: "
            f"{redact(url).rstrip('/').removesuffix('/api')}",
            flush=True,
        )
        serve(deployment, limit=1, print_starting_message=False)


@contextmanager
def _watchdog() -> Iterator[None]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("watchdog.py")), str(os.getpid())]
    with subprocess.Popen(command, stdin=QUIET, stdout=QUIET, stderr=QUIET) as process:
        try:
            yield
        finally:
            process.kill()


def _is_up() -> bool:
    with get_client(sync_client=True) as client:
        return client.api_healthcheck() is None


def _require_server(url: str) -> None:
    if not _is_up():
        raise HostError(f"no Prefect server answers at {redact(url)}; start it, or unset PREFECT_API_URL")


@contextmanager
def _server() -> Iterator[str]:
    """The configured server, or one of our own: Prefect's temporary server has no scheduler."""
    if url := PREFECT_API_URL.value():
        _require_server(url)
        yield url
        return
    port = _free_port()
    url = os.environ["PREFECT_API_URL"] = f"http://127.0.0.1:{port}/api"
    log.info("Starting a Prefect server")
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    # In a session of its own it outlives a Ctrl-C for long enough to have the schedule paused.
    process = subprocess.Popen(command, stdin=QUIET, stdout=QUIET, stderr=QUIET, start_new_session=True)
    try:
        with temporary_settings({PREFECT_API_URL: url}):
            deadline = time.monotonic() + START_UP_LIMIT
            while not _is_up():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise HostError("the Prefect server did not start; `prefect server start` shows why")
                time.sleep(0.5)
            yield url
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


def _free_port() -> int:
    """Prefect's usual port if it is free, so that a bookmark keeps working."""
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", 4200))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])

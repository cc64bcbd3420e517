"""Running the flow: once, or on a schedule against a real Prefect server."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from http import HTTPStatus
from pathlib import Path
from typing import Any
from zoneinfo import available_timezones

from dmfm.flows.study import run_study
from prefect import get_client, serve
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import EntrypointType
from prefect.exceptions import PrefectHTTPStatusError
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from dmfm.errors import HostError, InputError
from dmfm.progress import log
from dmfm.sources.addresses import redact
from dmfm.study.loading import load_study

START_UP_LIMIT = 180  # seconds
POLL, PATIENCE = 1, 15  # seconds between health checks, and of silence before the server is given up
REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
SERVER_LOST = "the Prefect server stopped answering, so the schedule has ended; start it again"
QUIET = subprocess.DEVNULL


def run_once(parameters: dict[str, Any]) -> str:
    if url := PREFECT_API_URL.value():
        _require_server(url)
    else:
        log.info("Starting a temporary Prefect server")
    with _watchdog(), nullcontext() if url else _own_password():
        return str(run_study(**parameters))


def run_on_schedule(parameters: dict[str, Any], cron: str, timezone: str) -> None:
    """Serve until Ctrl-C or SIGTERM, or until the server stops answering."""
    schedule, name = _schedule(cron, timezone), load_study(parameters["study"]).name
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, SystemExit), _watchdog(), _server() as url, _ending_if_lost():
        deployment: Any = run_study.to_deployment(
            re.sub(r"[%&<>]", "-", name),
            schedules=[schedule],
            parameters=parameters,
            # By path, the flow's file would be loaded outside its package.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        page = redact(url).rstrip("/").removesuffix("/api")
        print(f"Running {name} at '{cron}' ({timezone}). Prefect's page: {page}", flush=True)
        serve(deployment, limit=1, print_starting_message=False)


def _schedule(cron: str, timezone: str) -> CronSchedule:
    if timezone not in available_timezones():
        raise InputError(f"unknown timezone {timezone!r}; expected a name such as 'Europe/Oslo'")
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"{cron!r} is not a cron expression; expected five fields, such as '0 6 * * *'"
        ) from None


@contextmanager
def _ending_if_lost() -> Iterator[None]:
    """Prefect's own polling goes on in silence, so ours ends the process once the server is gone."""
    done = threading.Event()

    def watch() -> None:
        silent_since = None
        while not done.wait(POLL):
            silent_since = None if _is_up() else silent_since or time.monotonic()
            if silent_since and time.monotonic() - silent_since >= PATIENCE:
                print(f"\ndmfm: error: {SERVER_LOST}", file=sys.stderr, flush=True)
                # An orderly exit would spend minutes retrying the server. The watchdog ends any run.
                os._exit(1)

    threading.Thread(target=copy_context().run, args=(watch,), daemon=True).start()
    try:
        yield
    finally:
        done.set()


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
    """The health check needs no password, so something else is asked too."""
    with get_client(sync_client=True) as client:
        problem: Exception | None = client.api_healthcheck()
        try:
            if not problem:
                client.read_flows(limit=1)
        except PrefectHTTPStatusError as error:
            problem = error
    if getattr(getattr(problem, "response", None), "status_code", None) in REFUSALS:
        raise HostError(
            f"the Prefect server at {redact(url)} needs credentials; set PREFECT_API_AUTH_STRING or "
            "PREFECT_API_KEY"
        )
    if problem:
        raise HostError(f"no Prefect server answers at {redact(url)}; start it, or unset PREFECT_API_URL")


@contextmanager
def _own_password() -> Iterator[None]:
    """A server that we start asks for the password in the user's settings, so we give it."""
    password = get_current_settings().server.api.auth_string
    if password:
        os.environ["PREFECT_API_AUTH_STRING"] = password.get_secret_value()
    with temporary_settings({PREFECT_API_AUTH_STRING: password}) if password else nullcontext():
        yield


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
        with temporary_settings({PREFECT_API_URL: url}), _own_password():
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

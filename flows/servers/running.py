"""Running the flow: once, or on a schedule against a real Prefect server."""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from http import HTTPStatus
from typing import Any
from zoneinfo import available_timezones

from dmfm.flows.servers.processes import OwnServer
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
from dmfm.pipeline.run import Run
from dmfm.sources.addresses import redact

POLL, PATIENCE = 1, 15  # seconds between health checks, and of silence before the server is given up
REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
SERVER_LOST = "the Prefect server stopped answering, so the schedule has ended; start it again"


def connect(own: OwnServer | None) -> dict[Any, Any]:
    """Wait for our own server, or check the user's, and return the Prefect settings that reach it."""
    if not own and (url := PREFECT_API_URL.value()):
        _require_server(url)
        return {}
    settings: dict[Any, Any] = {PREFECT_API_URL: own.wait_until_up()} if own else {}
    if password := get_current_settings().server.api.auth_string:  # a server that we start asks for it too
        os.environ["PREFECT_API_AUTH_STRING"] = password.get_secret_value()
        settings[PREFECT_API_AUTH_STRING] = password.get_secret_value()
    return settings


def run_once(parameters: dict[str, Any], settings: dict[Any, Any]) -> str:
    with temporary_settings(settings):
        return str(run_study(**parameters))


def run_on_schedule(run: Run, parameters: dict[str, Any], cron: str, timezone: str) -> None:
    """Run the study on a cron schedule until Ctrl-C or SIGTERM, or until Prefect's server is lost."""
    schedule, name = _schedule(cron, timezone), run.study.name
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    own = None if PREFECT_API_URL.value() else OwnServer.with_scheduler(run.store.folder / "prefect.db")
    with suppress(KeyboardInterrupt, SystemExit), temporary_settings(connect(own)), _ending_if_lost():
        deployment: Any = run_study.to_deployment(
            re.sub(r"[%&<>]", "-", name),
            schedules=[schedule],
            parameters=parameters,
            # By path, the flow's file would be loaded outside its package.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        page = redact(PREFECT_API_URL.value()).rstrip("/").removesuffix("/api")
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
    """End the process if the server stops answering. Prefect itself would keep polling in silence."""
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


def _is_up() -> bool:
    with get_client(sync_client=True) as client:
        return client.api_healthcheck() is None


def _require_server(url: str) -> None:
    """Raise unless the server answers and accepts our credentials, which its health check does not test."""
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

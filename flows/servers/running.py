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
from dmfm.sources.addresses import redact
from dmfm.study.files import load_study

POLL, PATIENCE = 1, 15  # seconds between health checks, and of silence before the server is given up
REFUSALS = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
SERVER_LOST = "the Prefect server stopped answering, so the schedule has ended; start it again"


def run_once(parameters: dict[str, Any], own: OwnServer | None) -> str:
    """With no server, ours or the user's, Prefect starts a temporary one."""
    with _reaching(own):
        return str(run_study(**parameters))


def run_on_schedule(parameters: dict[str, Any], cron: str, timezone: str) -> None:
    """Serve until Ctrl-C or SIGTERM, or until the server stops answering."""
    schedule, name = _schedule(cron, timezone), load_study(parameters["study"]).name
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    own = None if PREFECT_API_URL.value() else OwnServer.with_scheduler()
    with suppress(KeyboardInterrupt, SystemExit), _reaching(own), _ending_if_lost():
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
def _reaching(own: OwnServer | None) -> Iterator[None]:
    """A server that we start asks for the password in the user's settings, so we give it."""
    if not own and (url := PREFECT_API_URL.value()):
        _require_server(url)
        yield
        return
    settings: dict[Any, Any] = {}
    if password := get_current_settings().server.api.auth_string:
        settings[PREFECT_API_AUTH_STRING] = os.environ["PREFECT_API_AUTH_STRING"] = (
            password.get_secret_value()
        )
    if own:
        own.wait_until_up()
        settings[PREFECT_API_URL] = own.url
    with temporary_settings(settings):
        yield

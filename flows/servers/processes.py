"""The processes that a run starts beside itself. Nothing here imports Prefect."""

import atexit
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from dmfm.errors import HostError
from dmfm.runtime.progress import log

HOST = "127.0.0.1"
USUAL_PORT = 4200  # Prefect's
START_UP_LIMIT, SHUT_DOWN_LIMIT, POLL = 180, 20, 0.05  # seconds
TEMPORARY = {"PREFECT_UI_ENABLED": "false", "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"}
QUIET = subprocess.DEVNULL


class OwnServer:
    """It starts at once, becomes this process's PREFECT_API_URL, and is stopped when the process ends."""

    def __init__(self, port: int, command: list[str], settings: dict[str, str]) -> None:
        self._port, self._process = port, _start(command, settings)
        self.url = os.environ["PREFECT_API_URL"] = f"http://{HOST}:{port}/api"

    @classmethod
    def temporary(cls) -> "OwnServer":
        log.info("Starting a temporary Prefect server")
        port = _free_port(0)
        return cls(port, _script("temporary.py", port), TEMPORARY)

    @classmethod
    def with_scheduler(cls) -> "OwnServer":
        """On the usual port if that is free, so that a bookmark keeps working."""
        log.info("Starting a Prefect server")
        port = _free_port(USUAL_PORT)
        return cls(port, ["-m", "prefect", "server", "start", "--host", HOST, "--port", str(port)], {})

    def wait_until_up(self) -> None:
        """It listens only once it is ready."""
        deadline = time.monotonic() + START_UP_LIMIT
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((HOST, self._port)):
                return
            time.sleep(POLL)
        raise HostError("the Prefect server did not start; `prefect server start` shows why")


def start_watchdog() -> None:
    _start(_script("watchdog.py", os.getpid()), {})


def _script(name: str, argument: int) -> list[str]:
    return ["-P", str(Path(__file__).with_name(name)), str(argument)]


def _start(arguments: list[str], settings: dict[str, str]) -> subprocess.Popen[bytes]:
    """In a session of its own it outlives a Ctrl-C for long enough to hear how the run ended."""
    process = subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | settings,
        stdin=QUIET,
        stdout=QUIET,
        stderr=QUIET,
        start_new_session=True,
    )
    atexit.register(_stop, process)  # after Prefect's own handlers, which send the last logs
    return process


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(SHUT_DOWN_LIMIT)
    except subprocess.TimeoutExpired:
        process.kill()


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind((HOST, preferred))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])

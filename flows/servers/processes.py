"""The processes that a run starts beside itself. Nothing here imports Prefect."""

import atexit
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

from dmfm.errors import HostError
from dmfm.runtime.progress import log

HOST = "127.0.0.1"
USUAL_PORT = 4200  # Prefect's
START_UP_LIMIT, SHUT_DOWN_LIMIT, POLL = 180, 20, 0.05  # seconds
TEMPORARY = {
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
}
DATABASE_VARIABLES = ("PREFECT_SERVER_DATABASE_CONNECTION_URL", "PREFECT_API_DATABASE_CONNECTION_URL")
QUIET = subprocess.DEVNULL


class OwnServer:
    """A Prefect server in a child process. It becomes our PREFECT_API_URL, and stops when we exit."""

    def __init__(self, port: int, command: list[str], settings: dict[str, str]) -> None:
        self._port, self._process = port, _start(command, settings)
        self.url = os.environ["PREFECT_API_URL"] = f"http://{HOST}:{port}/api"

    @classmethod
    def temporary(cls) -> "OwnServer":
        log.info("Starting a temporary Prefect server")
        port = _free_port(0)
        return cls(port, _script("temporary.py", port), TEMPORARY)

    @classmethod
    def with_scheduler(cls, database: Path) -> "OwnServer":
        """Start a Prefect server with a scheduler and UI on this SQLite database, on port 4200 if free."""
        if not any(name in os.environ for name in DATABASE_VARIABLES):
            if not database.exists():
                log.warning(
                    "this server starts with a new database, %s, and has no automations yet", database
                )
            _use_database(database)
        log.info("Starting a Prefect server")
        port = _free_port(USUAL_PORT)
        return cls(port, ["-m", "prefect", "server", "start", "--host", HOST, "--port", str(port)], {})

    def wait_until_up(self) -> str:
        """Return the server's address once it accepts connections."""
        deadline = time.monotonic() + START_UP_LIMIT
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((HOST, self._port)):
                return self.url
            time.sleep(POLL)
        raise HostError("the Prefect server did not start; `prefect server start` shows why")


def use_temporary_database() -> None:
    """Point Prefect at a new SQLite database in a temporary folder, which is deleted at exit."""
    folder = mkdtemp(prefix="dmfm-prefect-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    _use_database(Path(folder, "prefect.db"))


def _use_database(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    os.environ.update(dict.fromkeys(DATABASE_VARIABLES, f"sqlite+aiosqlite:///{path.absolute()}"))


def start_watchdog() -> None:
    """Start a watchdog process that stops our child processes, such as the server, if we are killed."""
    _start(_script("watchdog.py", os.getpid()), {})


def _script(name: str, argument: int) -> list[str]:
    return ["-P", str(Path(__file__).with_name(name)), str(argument)]


def _start(arguments: list[str], settings: dict[str, str]) -> subprocess.Popen[bytes]:
    """Start Python in its own process session, so that after Ctrl-C a server can record how the run ended."""
    command, environment = [sys.executable, *arguments], os.environ | settings
    process = subprocess.Popen(
        command, env=environment, stdin=QUIET, stdout=QUIET, stderr=QUIET, start_new_session=True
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

"""Prefect flows and tasks. They only wrap the plain functions in dmfm.pipeline."""

import atexit
import os
import shutil
from pathlib import Path
from tempfile import TemporaryFile, mkdtemp
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dmfm.flows.study import run_study

__all__ = ["run_study"]

DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",  # only Prefect's built-in profile sets it
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",  # the default 20 is too few on a busy machine
}
LOOPBACK = ["127.0.0.1", "localhost"]


def _prepare_environment() -> None:
    """Set the environment variables that Prefect reads on import. Servers that we start inherit them."""
    for name, value in DEFAULTS.items():
        os.environ.setdefault(name, value)
    _keep_loopback_from_proxies()
    _find_a_writable_home()


def _keep_loopback_from_proxies() -> None:
    listed = [
        host for host in (os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")).split(",") if host
    ]
    if listed != ["*"]:
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join(dict.fromkeys(listed + LOOPBACK))


def _find_a_writable_home() -> None:
    """Use a temporary PREFECT_HOME if the user's cannot be written, but keep reading the user's profiles."""
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    try:
        home.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=home).close()
    except OSError:
        if os.access(home / "profiles.toml", os.R_OK):
            os.environ.setdefault("PREFECT_PROFILES_PATH", str(home / "profiles.toml"))
        os.environ["PREFECT_HOME"] = mkdtemp(prefix="dmfm-prefect-")
        atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)


def __getattr__(name: str) -> Any:
    """Import the flow on first use. Prefect takes seconds to load, and our server can start meanwhile."""
    if name != "run_study":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dmfm.flows.study import run_study

    return run_study


_prepare_environment()

"""Detecting a configured Prefect server without importing Prefect, which takes seconds."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

VARIABLE = "PREFECT_API_URL"


def names_a_server() -> bool:
    """Return whether any Prefect setting names a server. An unreadable file counts, so Prefect reports it."""
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    try:
        profiles = _table(Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")))
        profile = os.environ.get("PREFECT_PROFILE") or profiles.get("active")
        active = profiles.get("profiles", {}).get(profile, {})
        pyproject = _table(Path("pyproject.toml")).get("tool", {}).get("prefect", {})
        projects = [_table(Path("prefect.toml")), pyproject]
        dotenv = Path(".env").read_text("utf-8") if Path(".env").is_file() else ""
    except (OSError, ValueError):
        return True
    in_projects = any(project.get("api", {}).get("url") for project in projects)
    in_dotenv = re.search(VARIABLE, dotenv, re.IGNORECASE)
    return bool(os.environ.get(VARIABLE) or active.get(VARIABLE) or in_projects or in_dotenv)


def _table(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text("utf-8")) if path.is_file() else {}

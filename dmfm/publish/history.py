"""history.jsonl: one line for each run that wrote a report, was held or failed."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from dmfm.checks.finding import Finding
from dmfm.publish.status import timestamp
from dmfm.runtime.files import atomic, check_version, load_json

FORMAT_VERSION = 1


def add_to_history(folder: Path, state: str, changed: bool, holds: list[Finding]) -> None:
    """Add a line with how the run ended, and with the scores of the report that is now in the folder."""
    path, manifest = folder / "history.jsonl", load_json(folder / "manifest.json", FORMAT_VERSION)
    lines = path.read_bytes().splitlines() if path.exists() else []
    with suppress(json.JSONDecodeError, UnicodeDecodeError, IndexError, KeyError, TypeError):
        check_version(path, json.loads(lines[-1])["format_version"], FORMAT_VERSION)
    entry = {"format_version": FORMAT_VERSION, "finished": timestamp(), "state": state, "changed": changed}
    entry |= {"findings": list(map(asdict, holds)), "simulated": manifest.get("simulated")}
    entry |= {key: manifest.get("backtest", {}).get(key) for key in ("until", "last", "rmse_counts")}
    with atomic(path) as draft:
        draft.write_bytes(b"\n".join([*lines, json.dumps(entry).encode(), b""]))

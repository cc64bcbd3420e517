"""status.json says how the last run ended, and history.jsonl has a line for each run."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from dmfm.checks.finding import Finding, holds, messages, upgraded
from dmfm.runtime.files import DamagedFile, as_record, atomic, check_version, load_json, save_json

FORMAT_VERSION = 1
STATUS = "status.json"


@dataclass(frozen=True)
class PublishedForecast:
    """The forecast that is in the report folder now."""

    method: str
    cutoff: str  # the last period that it has seen
    issued_at: str
    key: str  # the fingerprint of the model's inputs


@dataclass(frozen=True, kw_only=True)
class Status:
    """The content of status.json: whether the last run published, and what its checks found."""

    state: Literal["published", "held", "none"]
    last_period: str | None = None  # of the data
    findings: list[Finding] = field(default_factory=list)
    checked_at: str | None = None
    forecast: PublishedForecast | None = None
    said: dict[str, str] = field(default_factory=dict)  # the last period at which old news was first reported
    sums: list[str] = field(default_factory=list)  # the names of those that were published with the forecast
    verdicts: list[str] = field(default_factory=list)  # its scorecard, in a few sentences

    def as_record(self) -> dict[str, Any]:
        """Return the content of status.json, which also lists the findings' messages by severity."""
        by_severity = {
            "reasons": messages(self.findings, "hold"),
            "warnings": messages(self.findings, "warn"),
        }
        return asdict(self) | by_severity

    def as_text(self, name: str) -> str:
        lines = [f"{name}: {'no forecast has been published' if self.state == 'none' else self.state}"]
        if self.checked_at:
            lines.append(f"Checked at {self.checked_at}, with data up to {self.last_period}")
        if last := self.forecast:
            lines.append(f"The forecast is by {last.method} from {last.cutoff}, issued at {last.issued_at}")
        lines += [f"held: {finding}" for finding in holds(self.findings)]
        return "\n".join(lines + [f"warning: {each}" for each in self.findings if each.severity == "warn"])


def read_status(folder: Path) -> Status:
    """Read the status in a study's report folder. Its state is "none" if nothing has been published."""
    stored = load_json(folder / STATUS, FORMAT_VERSION)
    stored.setdefault("findings", upgraded(stored.get("reasons", []), stored.get("warnings", [])))
    try:
        return as_record(Status, stored)
    except DamagedFile:
        if not (folder / "forecast.csv").exists():
            return Status(state="none")
    # The first release published without a status.
    until = load_json(folder / "manifest.json", FORMAT_VERSION).get("backtest", {}).get("until")
    return Status(state="published", last_period=until)


def write_status(status: Status, folder: Path) -> None:
    """Replace status.json in the folder."""
    save_json(folder / STATUS, FORMAT_VERSION, status.as_record())


def timestamp(moment: datetime | None = None) -> str:
    """Return the moment, by default now, as ISO text to the second."""
    return (moment or datetime.now(UTC)).isoformat(timespec="seconds")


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

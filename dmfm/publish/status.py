"""status.json: whether the last run published its forecast or held it, and why."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from dmfm.runtime.files import DamagedFile, as_record, load_json, save_json

FORMAT_VERSION = 1
STATUS = "status.json"


@dataclass(frozen=True)
class PublishedForecast:
    """The forecast that is in the folder."""

    method: str
    cutoff: str  # the last period that it has seen
    issued_at: str
    key: str  # of the problem that it solves


@dataclass(frozen=True, kw_only=True)
class Status:
    state: Literal["published", "held", "none"]
    last_period: str | None = None  # of the data
    reasons: list[str] = field(default_factory=list)  # for the hold
    warnings: list[str] = field(default_factory=list)
    checked_at: str | None = None
    forecast: PublishedForecast | None = None

    def as_text(self, name: str) -> str:
        lines = [f"{name}: {'no forecast has been published' if self.state == 'none' else self.state}"]
        if self.checked_at:
            lines.append(f"Checked at {self.checked_at}, with data up to {self.last_period}")
        if standing := self.forecast:
            lines.append(
                f"The forecast is by {standing.method} from {standing.cutoff}, issued at {standing.issued_at}"
            )
        lines += [f"held: {reason}" for reason in self.reasons]
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])


def read_status(folder: Path) -> Status:
    try:
        return as_record(Status, load_json(folder / STATUS, FORMAT_VERSION))
    except DamagedFile:
        if not (folder / "forecast.csv").exists():
            return Status(state="none")
    # The first release published without a status.
    until = load_json(folder / "manifest.json", FORMAT_VERSION).get("backtest", {}).get("until")
    return Status(state="published", last_period=until)


def write_status(status: Status, folder: Path) -> None:
    save_json(folder / STATUS, FORMAT_VERSION, asdict(status))


def timestamp(moment: datetime | None = None) -> str:
    return (moment or datetime.now(UTC)).isoformat(timespec="seconds")

"""Where a panel came from: its input files, what became of their rows, and what the checks found."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dmfm.checks.finding import Finding, messages


@dataclass(frozen=True)
class RowCounts:
    """How many input rows were read, kept and dropped. `read` equals `kept` plus all of `dropped`."""

    read: int
    kept: int
    dropped: dict[str, int]  # by reason


@dataclass(frozen=True)
class TripCounts:
    """The number of trips in the series' periods: in total, and between the places that it keeps by name."""

    everywhere: float
    named: float
    pool: str | None = None  # the label of the place that stands for all the others, if there is one


@dataclass(frozen=True)
class Unreadable:
    """The rows of one file that could not be read for one reason."""

    file: str
    reason: str
    rows: int
    example: str


@dataclass(frozen=True)
class Input:
    """One file that a series was built from."""

    name: str
    location: str  # without credentials
    checksum: str
    replaced: bool  # whether it came from --source instead of the study's own address
    bytes: int | None


@dataclass(frozen=True)
class Provenance:
    """A panel's input files, row counts and findings, as in manifest.json. Empty if made from an array."""

    rows: RowCounts | None = None
    trips: TripCounts | None = None
    unreadable: list[Unreadable] = field(default_factory=list)
    empty_periods: list[str] = field(default_factory=list)
    incomplete_period: str | None = None
    findings: list[Finding] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    file_ends: list[str | None] = field(default_factory=list)  # for each input, when its last period ends
    simulated: bool = False

    @property
    def warnings(self) -> list[str]:
        """The messages of all the findings."""
        return messages(self.findings)

    @property
    def faults(self) -> list[str]:
        """The messages of the findings that are serious enough to stop a forecast from being published."""
        return messages(self.findings, "hold")

    def as_record(self) -> dict[str, Any]:
        return asdict(self) | {"warnings": self.warnings, "faults": self.faults}

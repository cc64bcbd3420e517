"""Where a panel came from: its input files, what became of their rows, and what to know about it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class RowCounts:
    """`read` equals `kept` plus all of `dropped`."""

    read: int
    kept: int
    dropped: dict[str, int]  # by reason


@dataclass(frozen=True)
class TripCounts:
    """In the series' periods."""

    everywhere: float
    named: float  # between the places that the series names
    pool: str | None = None  # the label of the place that stands for all the others, if there is one


@dataclass(frozen=True)
class Unreadable:
    file: str
    reason: str
    rows: int
    example: str


@dataclass(frozen=True)
class Input:
    name: str
    location: str  # without credentials
    checksum: str
    replaced: bool  # whether --source put it elsewhere than the study says
    bytes: int | None


@dataclass(frozen=True)
class Provenance:
    """Its fields are keys of manifest.json. They are empty for a panel that was not built from files."""

    rows: RowCounts | None = None
    trips: TripCounts | None = None
    unreadable: list[Unreadable] = field(default_factory=list)
    empty_periods: list[str] = field(default_factory=list)
    incomplete_period: str | None = None
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # the warnings that are reasons to hold a forecast
    inputs: list[Input] = field(default_factory=list)
    file_ends: list[str | None] = field(default_factory=list)  # for each input, when its last period ends
    simulated: bool = False

"""The record that every check returns. It imports nothing else of dmfm, so any layer may use it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Severity = Literal["hold", "warn"]
# A fault means that the periods' rows are wrong, and a doubt that they may be. History is said only once.
Kind = Literal["", "fault", "doubt", "history"]

EARLIER_RELEASE = "earlier_release"  # the code of a message that was stored before messages had codes


@dataclass(frozen=True)
class Finding:
    """One problem that a check has found."""

    message: str  # the cause, and what to do about it
    severity: Severity = "warn"
    periods: list[str] = field(default_factory=list)  # the first and last affected period, if any
    places: list[str] = field(default_factory=list)
    code: str = ""  # the registry fills it in
    kind: Kind = ""

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def fault(message: str, places: Sequence[str] = (), periods: Sequence[str] = ()) -> Finding:
    """Return a finding that the rows are wrong at these `places`, between the two labels in `periods`.

    It holds back the forecast while the newest period is affected, and only warns once good rows follow.
    """
    return Finding(message, "hold", list(periods), list(places), kind="fault")


def holds(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings that keep a forecast from being published."""
    return [finding for finding in findings if finding.severity == "hold"]


def messages(findings: Iterable[Finding], severity: Severity | None = None) -> list[str]:
    """Return the text of the findings of this severity, or of all."""
    return [finding.message for finding in findings if severity in (None, finding.severity)]


def upgraded(held: Sequence[str], warnings: Sequence[str]) -> list[dict[str, Any]]:
    """Convert the hold messages and warnings that earlier releases stored to dicts of Finding's fields."""
    severities = dict.fromkeys(warnings, "warn") | dict.fromkeys(held, "hold")
    return [{"message": text, "severity": kind, "code": EARLIER_RELEASE} for text, kind in severities.items()]

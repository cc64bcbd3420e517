"""What every way of reaching files offers: list, version and fetch."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from dmfm.runtime.progress import Advance


@dataclass(frozen=True)
class Version:
    """What a host or a disk says about a file. None is whatever it does not say."""

    size: int | None = None
    etag: str | None = None
    modified: str | None = None
    changed: tuple[int, int] | None = None  # on a disk: the times of modification and change, in nanoseconds

    def agrees_with(self, other: "Version") -> bool:
        """Whether nothing that both state differs."""
        return all(getattr(self, name) == getattr(other, name) for name in self.stated & other.stated)

    @property
    def stated(self) -> set[str]:
        return {name for name, value in vars(self).items() if value is not None}


class Fetched(NamedTuple):
    path: Path
    version: Version


class Transport(Protocol):
    def list(self, pattern: str) -> list[str]:
        """The locations of the files that match, sorted."""

    def version(self, location: str) -> Version | None:
        """None if there is no such file. A block or an outage is an error, never None."""

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        """Make the file readable here: where it lies, or at `target`, which appears only once it is whole."""

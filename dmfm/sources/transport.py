"""The interface through which files are listed and fetched, and its implementation for local files."""

import glob
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from dmfm.errors import InputError
from dmfm.runtime.progress import Advance
from dmfm.sources.patterns import is_clutter


@dataclass(frozen=True)
class Version:
    """The metadata that identifies a version of a file. A field is None if the host or disk omits it."""

    size: int | None = None
    etag: str | None = None
    modified: str | None = None
    changed: tuple[int, int] | None = None  # on a disk: the times of modification and change, in nanoseconds

    def agrees_with(self, other: "Version") -> bool:
        """Return whether the two versions are equal in every field that both have."""
        return all(getattr(self, name) == getattr(other, name) for name in self.stated & other.stated)

    @property
    def stated(self) -> set[str]:
        return {name for name, value in vars(self).items() if value is not None}


class Fetched(NamedTuple):
    path: Path
    version: Version


class Transport(Protocol):
    def list(self, pattern: str) -> list[str]:
        """Return the sorted locations of the files that match."""

    def version(self, location: str) -> Version | None:
        """Return the file's version, or None if it does not exist. Raise on a block or an outage."""

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        """Return a local path to the file: its own, or `target`, which appears only once complete."""


class Disk:
    def list(self, pattern: str) -> list[str]:
        found = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
        return sorted(str(path) for path in found if path.is_file() and not is_clutter(str(path)))

    def version(self, location: str) -> Version | None:
        return stamp(Path(location))

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        if not (version := self.version(location)):
            raise InputError(f"{location} cannot be opened: it is no longer there")
        return Fetched(Path(location), version)


def stamp(path: Path) -> Version | None:
    """Return a local file's version, or None. It includes ctime, which unlike mtime cannot be set back."""
    if not path.is_file():
        return None
    status = path.stat()
    return Version(size=status.st_size, changed=(status.st_mtime_ns, status.st_ctime_ns))

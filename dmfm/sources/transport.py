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
    """Unlike the modification time, the change time cannot be set back."""
    if not path.is_file():
        return None
    status = path.stat()
    return Version(size=status.st_size, changed=(status.st_mtime_ns, status.st_ctime_ns))

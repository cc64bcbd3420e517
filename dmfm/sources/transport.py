"""The interface through which files are listed and fetched, its retries, and its form for local files."""

import glob
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from dmfm.errors import HostError, InputError
from dmfm.runtime.progress import Advance, log
from dmfm.sources.addresses import redact
from dmfm.sources.patterns import is_clutter

FIRST_WAIT = 2.0  # seconds
LONGEST_WAIT = 900.0

T = TypeVar("T")


class TransientError(Exception):
    """A failure worth retrying. It never quotes a library's message, which could reveal a URL's secrets."""

    def __init__(self, cause: str, *, wait: float = 0.0, unreachable: bool = False) -> None:
        super().__init__(cause)
        self.wait = wait  # seconds that the host asks for
        self.unreachable = unreachable


@dataclass(frozen=True)
class Retries:
    limit: int  # tries after the first

    def ask(self, question: Callable[[], T], location: str) -> T:
        """Call `question`, a small request, with retries. An unreachable host gets only one more try."""
        failures = 0
        while True:
            try:
                return question()
            except TransientError as failure:
                failures += 1
                if failure.unreachable and failures > min(self.limit, 1):
                    raise HostError(
                        f"cannot reach {redact(location)}: {failure}. Without a network, try `dmfm run "
                        "demo`, or give a mirror or a folder of the files with --source, or use what is "
                        "stored with --offline"
                    ) from None
                self._wait_or_give_up(failure, failures, location)

    def transfer(self, attempt: Callable[[], T], location: str, bytes_held: Callable[[], int]) -> T:
        """Call `attempt`, a download, with retries. The failures reset whenever `bytes_held` hits a high."""
        failures, most = 0, bytes_held()
        while True:
            try:
                return attempt()
            except TransientError as failure:
                failures = 1 if bytes_held() > most else failures + 1
                most = max(most, bytes_held())
                self._wait_or_give_up(failure, failures, location)

    def _wait_or_give_up(self, failure: TransientError, failures: int, location: str) -> None:
        wait = max(min(FIRST_WAIT * 2 ** (failures - 1), LONGEST_WAIT), failure.wait)
        if failures > self.limit or wait > LONGEST_WAIT:
            asked = f", and the host asks for a wait of {wait:.0f} s" if wait > LONGEST_WAIT else ""
            raise HostError(
                f"gave up on {redact(location)} after {failures} tries: {failure}{asked}. Run again later; "
                "what was fetched is kept"
            ) from None
        log.warning("%s: %s; trying again in %.0f s", redact(location), failure, wait)
        time.sleep(wait)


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

    @property
    def written(self) -> float | None:
        """When the file was last written, in seconds since 1970, if its disk or its host says."""
        if self.changed:
            return self.changed[0] / 1e9
        with suppress(ValueError):
            return parsedate_to_datetime(self.modified or "").timestamp()
        return None


class Fetched(NamedTuple):
    path: Path
    version: Version


class Transport(Protocol):
    def list(self, pattern: str) -> list[str]:
        """Return the sorted paths or URLs of the files that match a glob pattern."""

    def version(self, location: str) -> Version | None:
        """Return the file's version, or None if it does not exist. Raise on a block or an outage."""

    def fetch(self, location: str, target: Path, advance: Advance) -> Fetched:
        """Return the file's local path and version, downloading it to `target` if it is remote."""


class Disk:
    """Lists local files through the same interface as remote ones. They are read in place, not copied."""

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
    """Return a local file's size, mtime and ctime as its version, or None if it does not exist."""
    if not path.is_file():
        return None
    status = path.stat()
    return Version(size=status.st_size, changed=(status.st_mtime_ns, status.st_ctime_ns))

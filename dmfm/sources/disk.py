"""Files on this machine. They are read in place."""

import glob
from pathlib import Path

from dmfm.errors import InputError
from dmfm.runtime.progress import Advance
from dmfm.sources.patterns import is_clutter
from dmfm.sources.transport import Fetched, Version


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

"""An unfinished download, which is moved to its target only once it is known to be complete."""

import re
import zipfile
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.runtime.files import as_record, checksum, load_json, move_into_place, save_json
from dmfm.runtime.progress import Advance
from dmfm.sources.transport import Version

FORMAT_VERSION = 1
WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!|html|head|body|\?xml)", re.IGNORECASE)


class PartialDownload:
    """A .part file, with its version in a JSON file beside it so that a later run can resume it."""

    def __init__(self, target: Path, advance: Advance) -> None:
        self._target, self._advance, self._furthest = target, advance, 0
        self._path = target.with_name(f"{target.name}.part")
        self._version_path = target.with_name(f"{target.name}.part.json")
        self._checksums: set[str] = set()

    def size(self) -> int:
        return self._path.stat().st_size if self._path.exists() else 0

    def version(self) -> Version:
        return as_record(Version, load_json(self._version_path, FORMAT_VERSION))

    def begin(self, version: Version) -> None:
        self.discard()
        save_json(self._version_path, FORMAT_VERSION, asdict(version))

    def append(self, chunks: Iterable[bytes]) -> None:
        with self._path.open("ab") as file:
            for chunk in chunks:
                file.write(chunk)
                if (gain := file.tell() - self._furthest) > 0:
                    self._furthest += gain
                    self._advance(gain)

    def _head(self) -> bytes:
        with self._path.open("rb") as file:
            return file.read(512)

    def is_web_page(self) -> bool:
        return bool(WEB_PAGE.match(self._head()))

    def flaw(self) -> str | None:
        head = self._head()
        if self.is_web_page():
            return "the host sent a web page, not the file"
        if head and (self._target.suffix == ".parquet" or head.startswith(b"PAR1")):
            try:
                pq.read_metadata(self._path)
            except (pa.ArrowInvalid, OSError):
                return "what came is not a whole Parquet file"
        if head and self._target.suffix in (".zip", ".npz", ".xlsx") and not zipfile.is_zipfile(self._path):
            return "what came is not a whole archive"
        return None

    def is_confirmed(self) -> bool:
        """Return whether an earlier copy, from this download or the previous one, has the same content."""
        if not self._checksums and self._target.exists():
            self._checksums.add(checksum(self._target))
        digest = checksum(self._path)
        is_known = digest in self._checksums
        self._checksums.add(digest)
        return is_known

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)

    def finish(self) -> None:
        move_into_place(self._path, self._target)
        self._version_path.unlink()

"""A study's files, their transports, and the raw downloads, each kept with a receipt of its version."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from string import Template

from dmfm.errors import InputError
from dmfm.runtime.files import (
    DamagedFile,
    as_record,
    checksum,
    fingerprint,
    load_json,
    move_into_place,
    save_json,
)
from dmfm.runtime.progress import Advance, log
from dmfm.sources.addresses import host_of, is_url, query_digest, redact
from dmfm.sources.transport import Disk, Retries, Transport, Version, stamp
from dmfm.study.keys import Source
from dmfm.time.periods import Span

FORMAT_VERSION = 1
LONGEST_NAME = 220  # bytes; file systems allow 255, and the name of a partial download is longer


@dataclass(frozen=True, kw_only=True)
class File:
    """One of a study's input files, as its host or folder describes it now."""

    name: str  # unique in its study
    location: str  # a path, or an address with its credentials
    version: Version
    span: Span | None = None  # the period that the file is named for
    address: str = ""  # the location given in the study, ignoring --source
    replaced: bool = False  # whether --source overrides the study's address
    from_receipt: bool = False  # whether the version was taken from a receipt without asking the host
    is_gone: bool = False  # whether the file has left its address, so that only stored data remains

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    def __repr__(self) -> str:
        return f"File({self.name!r})"


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """The location, version and checksum of a file when it was read, kept to tell whether it has changed."""

    location: str  # without credentials
    version: Version
    checksum: str
    query: str | None = None  # a digest of the address's query; the first release did not keep it

    def why_outdated(self, file: File) -> str | None:
        """Return why the file's content may have changed, or None if it is known to be the same."""
        if file.from_receipt and file.version == self.version:
            return None
        if (self.query or "") != query_digest(file.location):
            return "the query in its address has changed"
        if not self.version.agrees_with(file.version):
            return "it has changed"
        stated = self.version.stated & file.version.stated
        if stated <= {"size"}:
            return "its host does not say when it changes"
        # A host's ETag or date identifies content anywhere; a disk's timestamps do so only at one path.
        if "changed" in stated and self.location != redact(file.location):
            return "it has moved"
        return None


@dataclass(frozen=True, kw_only=True)
class DownloadReceipt(Receipt):
    """The version and checksum of a downloaded file, which are stored beside it as JSON."""

    stamp: Version | None = None  # the stored copy's version when its checksum was last verified


@dataclass(frozen=True, kw_only=True)
class TallyReceipt(Receipt):
    """The version and checksum of a file, and the settings it was read with, stored with its summed trips."""

    name: str
    address: str
    replaced: bool
    recipe: str  # the key of the recipe with which the file was read
    code: str | None = None  # the version of the code that read it; the first two releases did not keep it
    written: float | None = None  # the file's time on a disk, or when it was fetched; in seconds since 1970

    def why_unusable(self, recipe: str, pinned: str | None) -> str | None:
        """Return why the stored sums do not fit the settings' hash `recipe` or checksum `pinned`, or None."""
        if self.recipe != recipe:
            return "the study reads it in another way"
        if pinned not in (None, self.checksum):
            return "the study pins another checksum"
        return None

    def why_stale(self, file: File, recipe: str, pinned: str | None) -> str | None:
        if (self.address, self.replaced) != (file.address, file.replaced):
            return "its address has changed"
        return self.why_unusable(recipe, pinned) or self.why_outdated(file)


def transport_for(location: str, source: Source) -> Transport:
    """Return a disk, S3 or HTTP client for a path or URL, with the study's retries, timeout and headers."""
    if not is_url(location):
        return Disk()
    # The remote transports are imported late because their libraries are slow to load.
    if location.startswith("s3://"):
        from dmfm.sources.s3 import S3

        return S3(Retries(source.retries), source.timeout)
    from dmfm.sources.http import Http

    is_own_host = bool(source.url) and host_of(location) == host_of(source.url or "")
    return Http(Retries(source.retries), source.timeout, _headers(source) if is_own_host else {})


def _headers(source: Source) -> dict[str, str]:
    try:
        return {name: Template(value).substitute(os.environ) for name, value in source.headers.items()}
    except KeyError as error:
        raise InputError(f"headers in [source] needs the environment variable {error.args[0]}") from None
    except ValueError:
        raise InputError("headers in [source] has a stray $; write ${NAME} for a variable, or $$") from None


def _receipt_for(file: File, version: Version, digest: str) -> DownloadReceipt:
    return DownloadReceipt(
        location=redact(file.location), version=version, checksum=digest, query=query_digest(file.location)
    )


@dataclass(frozen=True)
class Downloads:
    """The folder of a study's raw downloads."""

    folder: Path

    def path(self, file: File) -> Path:
        name = file.name.replace("/", "%2F")
        is_too_long = len(name.encode()) > LONGEST_NAME
        return self.folder / (fingerprint(name) + Path(name).suffix[:10] if is_too_long else name)

    def receipt(self, file: File) -> DownloadReceipt | None:
        """Return the receipt of the stored copy, or None if there is no copy or the receipt is damaged."""
        with suppress(DamagedFile):
            if self.path(file).exists():
                return as_record(DownloadReceipt, load_json(self._receipt_path(file), FORMAT_VERSION))
        return None

    def holds(self, file: File) -> bool:
        """Return whether the file's current version is stored."""
        receipt = self.receipt(file)
        return receipt is not None and not receipt.why_outdated(file)

    def was_modified(self, file: File) -> bool:
        """Return whether the stored copy was modified after its receipt was written."""
        receipt = self.receipt(file)
        return stamp(self.path(file)) != (receipt.stamp if receipt else None)

    def obtain(self, file: File, source: Source, offline: bool, advance: Advance) -> DownloadReceipt:
        """Download the file unless an intact, current copy is stored; return that copy's version record."""
        path, is_pinned = self.path(file), file.name in source.sha256
        receipt = self.receipt(file) if offline or self.holds(file) else None
        if receipt and checksum(path, is_pinned) != receipt.checksum:
            log.warning("The stored %s is damaged", file.name)
            receipt = None
        if not receipt and offline:
            remedy = "its host no longer has it" if file.is_gone else "run without --offline"
            raise InputError(f"{file.name} must be read again, but no sound copy is stored; {remedy}")
        if not receipt:
            version = transport_for(file.location, source).fetch(file.location, path, advance).version
            receipt = _receipt_for(file, version, checksum(path, is_pinned))
        self._save_receipt(file, receipt)
        return receipt

    def add(self, file: File, content: Path) -> None:
        """Move the local file `content` into the folder as the stored copy of `file`, and record it."""
        self.discard(file)
        move_into_place(content, self.path(file))
        self._save_receipt(file, _receipt_for(file, file.version, checksum(self.path(file))))

    def _save_receipt(self, file: File, receipt: DownloadReceipt) -> None:
        save_json(
            self._receipt_path(file), FORMAT_VERSION, asdict(replace(receipt, stamp=stamp(self.path(file))))
        )

    def discard(self, file: File) -> None:
        self.path(file).unlink(missing_ok=True)
        self._receipt_path(file).unlink(missing_ok=True)

    def _receipt_path(self, file: File) -> Path:
        return self.folder / f"{self.path(file).name}.json"

"""A study's files, and the receipts that say whether what was made from one still stands for it."""

from dataclasses import dataclass

from dmfm.sources.addresses import is_url, query_digest, redact
from dmfm.sources.transport import Version
from dmfm.time.periods import Span


@dataclass(frozen=True, kw_only=True)
class File:
    name: str  # unique in its study
    location: str  # a path, or an address with its credentials
    version: Version
    span: Span | None = None  # the time that it is named for
    address: str = ""  # where the study itself says it is
    replaced: bool = False  # whether --source put it somewhere else
    from_receipt: bool = False  # whether the version comes from a receipt, the host not having been asked
    is_gone: bool = False  # from its place, so that only what is stored is left

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    def __repr__(self) -> str:
        return f"File({self.name!r})"


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """Which content was found where."""

    location: str  # without credentials
    version: Version
    checksum: str
    query: str | None = None  # a digest of the address's query; the first release did not keep it

    def why_outdated(self, file: File) -> str | None:
        """Why the file may now hold other content."""
        if file.from_receipt and file.version == self.version:
            return None
        if (self.query or "") != query_digest(file.location):
            return "the query in its address has changed"
        if not self.version.agrees_with(file.version):
            return "it has changed"
        stated = self.version.stated & file.version.stated
        if stated <= {"size"}:
            return "its host does not say when it changes"
        # A host's ETag or date identifies content anywhere; a disk's times, only in one place.
        if "changed" in stated and self.location != redact(file.location):
            return "it has moved"
        return None


@dataclass(frozen=True, kw_only=True)
class DownloadReceipt(Receipt):
    """Kept beside a raw file."""

    stamp: Version | None = None  # of the raw file, when its checksum was last found right


@dataclass(frozen=True, kw_only=True)
class TallyReceipt(Receipt):
    """Kept in a tally."""

    name: str
    address: str
    replaced: bool
    recipe: str  # the key of the way it was read
    code: str | None = None  # the version of the code that read it; the first two releases did not keep it
    written: float | None = None  # the file's time on a disk, or when it was fetched; in seconds since 1970

    def why_unusable(self, recipe: str, pinned: str | None) -> str | None:
        """Why the tally would not do even if the file were as it was."""
        if self.recipe != recipe:
            return "the study reads it in another way"
        if pinned not in (None, self.checksum):
            return "the study pins another checksum"
        return None

    def why_stale(self, file: File, recipe: str, pinned: str | None) -> str | None:
        if (self.address, self.replaced) != (file.address, file.replaced):
            return "its address has changed"
        return self.why_unusable(recipe, pinned) or self.why_outdated(file)

"""A study's files, and the receipts that tell whether a stored download or tally is still current."""

from dataclasses import dataclass

from dmfm.sources.addresses import is_url, query_digest, redact
from dmfm.sources.transport import Version
from dmfm.time.periods import Span


@dataclass(frozen=True, kw_only=True)
class File:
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
    """A record of the content that was found at a location."""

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
    """The receipt that is stored beside a downloaded file."""

    stamp: Version | None = None  # the stored copy's version when its checksum was last verified


@dataclass(frozen=True, kw_only=True)
class TallyReceipt(Receipt):
    """The receipt that is stored inside a tally."""

    name: str
    address: str
    replaced: bool
    recipe: str  # the key of the recipe with which the file was read
    code: str | None = None  # the version of the code that read it; the first two releases did not keep it
    written: float | None = None  # the file's time on a disk, or when it was fetched; in seconds since 1970

    def why_unusable(self, recipe: str, pinned: str | None) -> str | None:
        """Return why the tally cannot be used even if the file is unchanged, or None if it can."""
        if self.recipe != recipe:
            return "the study reads it in another way"
        if pinned not in (None, self.checksum):
            return "the study pins another checksum"
        return None

    def why_stale(self, file: File, recipe: str, pinned: str | None) -> str | None:
        if (self.address, self.replaced) != (file.address, file.replaced):
            return "its address has changed"
        return self.why_unusable(recipe, pinned) or self.why_outdated(file)

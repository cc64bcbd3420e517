"""The work on one file: fetch it, then aggregate it. A job can run on any machine."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, NamedTuple

from dmfm.errors import InputError
from dmfm.ingest.aggregate.files import aggregate
from dmfm.ingest.recipe import Recipe
from dmfm.ingest.tally import FileTally
from dmfm.pipeline.store import Store
from dmfm.runtime.files import UNFINISHED, checksum
from dmfm.runtime.progress import Advance, untracked
from dmfm.sources.addresses import query_digest, redact
from dmfm.sources.downloads import Downloads, File, TallyReceipt
from dmfm.sources.listing import Access
from dmfm.sources.transport import Version


@dataclass(frozen=True, repr=False, kw_only=True)
class Job:
    kind: ClassVar[str] = "fetch-and-aggregate"

    file: File
    recipe: Recipe
    access: Access
    tallied_checksum: str | None  # the checksum of the content that has a usable tally
    store: Store | None  # None on a worker that does not share the caller's disk
    content: bytes | None = None  # the caller's copy of the file, sent along to such a worker
    threads: int = 1
    advance: Advance = untracked

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def is_offline(self) -> bool:
        return self.access.network == "never" or self.file.is_gone


class JobResult(NamedTuple):
    receipt: TallyReceipt
    tally: FileTally | None  # None if the content is unchanged or unreadable
    failure: str | None = None


class _LocalCopy(NamedTuple):
    path: Path
    version: Version
    checksum: str
    query: str | None


def fetch_and_aggregate(job: Job) -> JobResult:
    file = job.file
    with TemporaryDirectory(prefix=UNFINISHED, dir=job.store.folder if job.store else None) as temporary:
        scratch = Path(temporary)
        downloads = (job.store or Store(scratch)).downloads
        copy = _readable_copy(job, downloads, scratch)
        is_expected = job.recipe.source.pinned(file.name) in (None, copy.checksum)
        is_new = is_expected and copy.checksum != job.tallied_checksum
        tally, failure = _tally(job, copy.path, scratch) if is_new else (None, None)
        if file.is_remote and (job.access.discard_raw or not is_expected):
            downloads.discard(file)
    if not is_expected:
        where = redact(file.location)
        raise InputError(f"{where} has the checksum {copy.checksum}, not the one pinned in the study")
    receipt = TallyReceipt(
        name=file.name,
        location=redact(file.location),
        address=file.address,
        replaced=file.replaced,
        version=copy.version,
        checksum=copy.checksum,
        query=copy.query,
        recipe=job.recipe.key,
        written=copy.version.written or time.time(),
    )
    return JobResult(receipt, tally, failure)


def _tally(job: Job, path: Path, scratch: Path) -> tuple[FileTally | None, str | None]:
    try:
        return aggregate(path, job.name, job.recipe, scratch, job.threads), None
    except InputError as error:
        return None, str(error)


def _readable_copy(job: Job, downloads: Downloads, scratch: Path) -> _LocalCopy:
    file, source = job.file, job.recipe.source
    if job.content is None and file.is_remote:
        receipt = downloads.obtain(file, source, job.is_offline, job.advance)
        return _LocalCopy(downloads.path(file), receipt.version, receipt.checksum, receipt.query)
    path = Path(file.location)
    if job.content is not None:
        path = scratch / "content"
        path.write_bytes(job.content)
    try:
        digest = checksum(path, secure=file.name in source.sha256)
        return _LocalCopy(path, file.version, digest, query_digest(file.location))
    except OSError as error:
        raise InputError(f"{file.location} cannot be opened: {error.strerror}") from error


class RemoteJobs(Sequence[Job]):
    """Jobs for workers with their own disks. A local file is read only when its job is sent."""

    def __init__(self, jobs: list[Job], downloads: Downloads) -> None:
        self._jobs, self._downloads = jobs, downloads

    def __len__(self) -> int:
        return len(self._jobs)

    def __getitem__(self, index: Any) -> Any:
        job = self._jobs[index]
        return replace(job, store=None, threads=1, advance=untracked, content=self._content(job.file))

    def _content(self, file: File) -> bytes | None:
        if not file.is_remote:
            return Path(file.location).read_bytes()
        is_stored = self._downloads.holds(file) and not self._downloads.was_modified(file)
        return self._downloads.path(file).read_bytes() if is_stored else None

"""The work on one file: fetch it if it is remote, then aggregate it. A job can run on any machine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dmfm.errors import InputError
from dmfm.files import UNFINISHED, checksum, load_json, save_json
from dmfm.pipeline.store import Store
from dmfm.progress import log
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import FileTally
from dmfm.reading.tallying.aggregate import aggregate
from dmfm.sources.addresses import is_url, redact
from dmfm.sources.listing import File, client, stamp

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False)
class Job:
    file: File
    recipe: Recipe
    tallied: str | None  # the checksum of the content that has a current tally
    store: Store | None  # None on a worker that does not share the caller's disk
    content: bytes | None = None  # a file that the caller holds, sent along to such a worker
    discard: bool = False
    offline: bool = False
    threads: int = 1
    advance: Callable[[int], object] = field(default=int)

    @property
    def name(self) -> str:
        return self.file.name


class Outcome(NamedTuple):
    record: dict[str, Any]
    tally: FileTally | None  # None if the content is what was tallied before


def fetch_and_aggregate(job: Job) -> Outcome:
    file, pinned = job.file, job.recipe.source.pinned(job.name)
    with TemporaryDirectory(prefix=UNFINISHED, dir=job.store.folder if job.store else None) as temporary:
        scratch, version = Path(temporary), file.version
        if is_url(file.location) and job.content is None:
            path = (job.store or Store(scratch)).raw / file.name
            version, digest = _fetch(job, path)
        else:
            path = Path(file.location)
            if job.content is not None:
                (path := scratch / "content").write_bytes(job.content)
            try:
                digest = checksum(path, secure=bool(pinned))
            except OSError as error:
                raise InputError(f"{file.location} cannot be opened: {error.strerror}") from error
        if pinned not in (None, digest):
            if is_url(file.location):
                discard(path)
            raise InputError(
                f"{redact(file.location)} has the checksum {digest}, not the one pinned in the study"
            )
        tally = (
            None if digest == job.tallied else aggregate(path, file.name, job.recipe, scratch, job.threads)
        )
        if job.discard and is_url(file.location):
            discard(path)
    record: dict[str, Any] = {"name": file.name, "location": redact(file.location), "address": file.address}
    record |= {"replaced": file.replaced, "version": version, "checksum": digest, "recipe": job.recipe.key}
    return Outcome(record, tally)


def _receipt(raw: Path) -> Path:
    return raw.with_name(f"{raw.name}.json")


def is_untouched(raw: Path) -> bool:
    return raw.exists() and load_json(_receipt(raw), FORMAT_VERSION).get("stamp") == stamp(raw)


def is_stored(raw: Path, file: File) -> bool:
    """Whether the raw folder holds the file's current version, going by its receipt."""
    return raw.exists() and is_same_version(load_json(_receipt(raw), FORMAT_VERSION), file)


def is_same_version(record: dict[str, Any], file: File) -> bool:
    """A size alone identifies a file only at one location, and nothing at all identifies none."""
    stored, now = record.get("version", {}), file.version
    stated = {key for key in now if None not in (now[key], stored.get(key))}
    if "changed" in now or stated == {"size"}:
        return record.get("location") == redact(file.location) and all(stored.get(k) == now[k] for k in now)
    return bool(stated) and all(stored[key] == now[key] for key in stated)


def discard(raw: Path) -> None:
    raw.unlink(missing_ok=True)
    _receipt(raw).unlink(missing_ok=True)


def _fetch(job: Job, path: Path) -> tuple[dict[str, Any], str]:
    file, source = job.file, job.recipe.source
    receipt, secure = load_json(_receipt(path), FORMAT_VERSION), file.name in source.sha256
    stored = is_stored(path, file) or (job.offline and receipt and path.exists())
    if not stored or checksum(path, secure) != receipt["checksum"]:
        if job.offline:
            raise InputError(
                f"{file.name} must be read again, but no sound copy is stored; run without --offline"
            )
        if stored:
            log.warning("The stored %s is damaged; fetching it again", file.name)
        version = client(source).download(file.location, path, job.advance)
        receipt = {
            "location": redact(file.location),
            "version": vars(version),
            "checksum": checksum(path, secure),
        }
    save_json(_receipt(path), FORMAT_VERSION, receipt | {"stamp": stamp(path)})
    return receipt["version"], receipt["checksum"]

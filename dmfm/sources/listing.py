"""List a study's files, and find out which version of each is current."""

import glob
from dataclasses import dataclass
from datetime import date
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dmfm.errors import HostError, InputError
from dmfm.pipeline.store import Store
from dmfm.reading.recipe import Span
from dmfm.sources.addresses import Address, expand, is_url, rebased, redact, url_path
from dmfm.study.keys import Source, Study

if TYPE_CHECKING:
    from dmfm.sources.http import Client

Network = Literal["check", "if missing", "never"]  # when the host is asked about a file

OVERDUE = np.timedelta64(100, "D")  # the slowest month on record was published 79 days after its end


@dataclass(frozen=True)
class File:
    name: str
    location: str  # a path, or an address with its credentials
    version: dict[str, Any]  # what tells that it has changed
    span: Span | None = None
    address: str = ""  # where the study itself says it is
    replaced: bool = False  # whether --source put it somewhere else

    def __repr__(self) -> str:
        return f"File({self.name!r})"


def stamp(path: Path) -> dict[str, Any]:
    """Unlike the modification time, the change time cannot be set back."""
    status = path.stat()
    return {"size": status.st_size, "changed": [status.st_mtime_ns, status.st_ctime_ns]}


def client(source: Source) -> "Client":
    from dmfm.sources.http import Client

    return Client(source.retries, source.timeout)


def list_files(
    study: Study, store: Store, base: str | None, network: Network
) -> tuple[list[File], list[str]]:
    """The files in order, and any warnings."""
    if base and not is_url(base) and not Path(base).is_dir():
        raise InputError(f"--source {base} is neither a folder nor an http or https address")
    if not study.source.url:
        return _match_patterns(study, base), []
    end = study.series.end
    addresses = list(
        expand(study.source.url, study.series.start, end if isinstance(end, date) else date.today())
    )
    if study.source.simulate is not None and not base:
        from dmfm.sources.simulated import write_trips

        write_trips(store.raw, addresses, study.source.simulate)
        return [_local(store.raw / a.name, a.name, a.span) for a in addresses], []
    finder = _Finder(study, store, base, network)
    open_ended = end == "latest"
    if open_ended and network != "check":
        stored = [index for index, address in enumerate(addresses) if store.record(address.name)]
        addresses = addresses[: stored[-1] + 1] if stored else addresses
    files: list[File] = []
    absent: Address | None = None
    for address in addresses:
        if (file := finder.find(address)) is None:
            absent = absent or address
        if absent and (file or not open_ended or store.record(address.name)):
            raise finder.refusal(absent)
        files += [file] if file else []
    if not files:
        raise finder.refusal(absent) if absent else InputError(f"start {study.series.start} is in the future")
    if absent and absent.span and absent.span[1] + OVERDUE < np.datetime64(date.today()):
        return files, [
            f"{absent.name} is overdue and nothing later is published; the source may have stopped or moved"
        ]
    return files, []


def first_contact(study: Study, data_dir: Path, base: str | None) -> None:
    """Fail now, not after Prefect has started, if there is no first file or no way to its host."""
    store = Store(data_dir / study.name)
    if not study.source.url:
        list_files(study, store, base, "check")
    elif study.source.simulate is None and (not base or is_url(base)):
        for address in islice(expand(study.source.url, study.series.start, date.today()), 1):
            _Finder(study, store, base, "check").find(address)


def _local(
    path: Path, name: str, span: Span | None = None, address: str = "", replaced: bool = False
) -> File:
    return File(name, str(path.absolute()), stamp(path), span, address, replaced)


def _match_patterns(study: Study, base: str | None) -> list[File]:
    if base and is_url(base):
        raise InputError("this study lists local files, so --source must be a folder")
    found: dict[Path, File] = {}
    for written in study.source.files:
        root, pattern = (Path(base), Path(written).name) if base else (study.path("."), written)
        pattern = str(Path(pattern).expanduser())
        names = [pattern] if (root / pattern).is_file() else glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        # Excel keeps a lock file, named ~$..., beside an open workbook.
        names = sorted(
            name for name in names if (root / name).is_file() and not Path(name).name.startswith("~$")
        )
        if not names:
            raise InputError(
                f"no file matches {root / pattern}; paths in a study are relative to the study file"
            )
        for name in names:
            found.setdefault((root / name).resolve(), _local(root / name, name, replaced=bool(base)))
    return list(found.values())


@dataclass
class _Finder:
    study: Study
    store: Store
    base: str | None
    network: Network
    flat: bool | None = None  # whether a mirror holds the files by name alone; unknown until one is found

    def find(self, address: Address) -> File | None:
        own, base = redact(address.url), self.base
        if base and not is_url(base):
            return self._in_folder(Path(base), address)
        if not is_url(address.url) and not base:
            path = self.study.path(address.url)
            return _local(path, address.name, address.span, own) if path.is_file() else None
        record, pinned = self.store.record(address.name), self.study.source.pinned(address.name)
        trusted = self.network == "never" or (self.network == "if missing" and not base)
        if record.get("address") == own and (trusted or (pinned and pinned == record["checksum"])):
            location, replaced = record["location"], record["replaced"]
            if is_url(location) and not replaced:
                location = address.url
            elif not is_url(location) and Path(location).is_file():
                return _local(Path(location), address.name, address.span, own, replaced)
            if trusted or is_url(location):
                return File(address.name, location, record["version"], address.span, own, replaced)
        if self.network == "never":
            return None
        for flat in (False, True) if base and self.flat is None else (bool(self.flat),):
            url = rebased(address.url, base, flat) if base else address.url
            if version := client(self.study.source).version(url):
                self.flat = flat
                return File(address.name, url, vars(version), address.span, own, bool(base))
        return None

    def _in_folder(self, folder: Path, address: Address) -> File | None:
        for path in (folder / address.name, folder / url_path(address.url)):
            if path.is_file():
                return _local(path, address.name, address.span, redact(address.url), True)
        return None

    def refusal(self, address: Address) -> Exception:
        where = redact(self.base or address.url)
        if self.network == "never" and is_url(where):
            return InputError(f"{address.name} is not stored; run once without --offline")
        if self.store.record(address.name) and is_url(where):
            return HostError(
                f"{address.name} is no longer at {where}; correct the url, or use the stored copy with "
                "--offline"
            )
        return InputError(
            f"{address.name} is missing from {where}. A missing file is never counted as zeros: "
            "supply it, or change start and end"
        )

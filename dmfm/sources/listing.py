"""List a study's files, and find out which version of each is current."""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

from dmfm.errors import HostError, InputError
from dmfm.sources.addresses import Address, expand, is_url, mirrored, query_digest, redact
from dmfm.sources.downloads import File, TallyReceipt, transport_for
from dmfm.sources.lakes import refuse_lake_tables
from dmfm.sources.patterns import FilePattern, matches, patterns_of
from dmfm.study.keys import Study
from dmfm.time.periods import SECOND, Times

# What the host is asked: "check" asks about every file; "if new" about those not stored, and for later ones;
# "if missing" only about those not stored.
FetchMode = Literal["check", "if new", "if missing", "never"]


@dataclass(frozen=True, repr=False)
class Access:
    """The options for how files are fetched and stored."""

    source: str | None = None  # replaces the study's base address
    network: FetchMode = "check"
    discard_raw: bool = False
    shared_disk: bool = True  # false if jobs run on other machines


class Listing(NamedTuple):
    """A study's input files, with the next file that is awaited and any error from asking the host."""

    files: list[File]
    awaited: str | None = None  # the next file of an open-ended study, which is not there yet
    with_new_query: Sequence[str] = ()  # files whose stored copy was fetched with another query in the url
    failure: str | None = None  # why the host could not be asked for new files


class Receipts(Protocol):
    def of(self, name: str) -> TallyReceipt | None: ...

    def all(self) -> list[TallyReceipt]: ...


@dataclass
class Lister:
    """Finds out which files a study has, asking its host only as far as `access` allows."""

    study: Study
    access: Access
    receipts: Receipts
    _layout: int | None = field(default=None, init=False)  # which of `mirrored`'s paths had a file
    _gone: list[Address] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if (base := self.access.source) and not is_url(base) and not Path(base).is_dir():
            raise InputError(f"--source {base} is neither a folder nor an address")

    def files(self) -> Listing:
        """Return the study's files in order. In "if new" mode, use the stored ones if the host fails."""
        try:
            return self._at_addresses() if self.study.source.url else Listing(self._matching_patterns())
        except HostError as error:
            if self.access.network != "if new":
                raise
            stored = replace(self, access=replace(self.access, network="if missing")).files()
            return stored._replace(failure=str(error))

    def _matching_patterns(self) -> list[File]:
        found: dict[str, File] = {}
        for pattern in patterns_of(self.study, self.access.source):
            files = list(self._in_bucket(pattern) if is_url(pattern.place) else self._on_disk(pattern))
            if not files:
                place = redact(pattern.place)
                raise InputError(f"no file matches {place}; paths in a study are relative to the study file")
            for file in files:
                identity = file.location if file.is_remote else str(Path(file.location).resolve())
                found.setdefault(identity, file)
        return list(found.values())

    def _on_disk(self, pattern: FilePattern) -> Iterator[File]:
        transport, replaced = transport_for(pattern.place, self.study.source), bool(self.access.source)
        wildcard = str(Path(glob.escape(pattern.root), pattern.names))
        locations = [pattern.place] if Path(pattern.place).is_file() else transport.list(wildcard)
        refuse_lake_tables(transport, locations)
        for location in locations:
            if version := transport.version(location):
                path = Path(location)
                name = location if Path(pattern.names).is_absolute() else str(path.relative_to(pattern.root))
                yield File(name=name, location=str(path.absolute()), version=version, replaced=replaced)

    def _in_bucket(self, pattern: FilePattern) -> Iterator[File]:
        """Yield the S3 objects that match the pattern or, if offline, those that matched in earlier runs."""
        transport, replaced = transport_for(pattern.place, self.study.source), bool(self.access.source)
        if self.access.network in ("if missing", "never"):
            remote = (receipt for receipt in self.receipts.all() if is_url(receipt.location))
            known = [receipt for receipt in remote if matches(receipt.location, pattern.place)]
            if known or self.access.network == "never":
                yield from map(_recorded_file, sorted(known, key=lambda receipt: receipt.name))
                return
        refuse_lake_tables(transport, locations := transport.list(pattern.place))
        for location in locations:
            if version := transport.version(location):
                name = location.removeprefix(pattern.root)
                yield File(name=name, location=location, version=version, replaced=replaced)

    def _at_addresses(self) -> Listing:
        addresses, open_ended = addresses_of(self.study), self.study.series.end == "latest"
        if not addresses:
            raise InputError(f"start {self.study.series.start} is in the future")
        prefers_stored = self.access.network in ("if missing", "never")
        if open_ended and prefers_stored and is_url(self._locations(addresses[0])[0]):
            stored = [index for index, address in enumerate(addresses) if self.receipts.of(address.name)]
            addresses = addresses[: stored[-1] + 1] if stored else addresses
        files: list[File] = []
        absent: list[Address] = []
        for address in filter(self._is_needed, addresses):
            if file := self._find(address) or self._gone_but_tallied(address):
                files.append(file)
            elif not address.span or len(self._days_of(address)):  # a day off need not have a file
                absent.append(address)
            # Only the newest files of an open-ended study may be absent.
            if absent and (file or not open_ended):
                raise self._missing_file_error(absent[0])
        if absent and not files:
            raise self._missing_file_error(absent[0])
        if not files:
            raise InputError("every file is listed under missing")
        # Old files may expire, but if every file is gone, the source has moved or access is revoked.
        if len(self._gone) == len(files):
            raise self._missing_file_error(self._gone[-1])
        with_new_query = [file.name for file in files if file.from_receipt and self._has_new_query(file)]
        return Listing(files, absent[0].name if absent else None, with_new_query)

    def _is_needed(self, address: Address) -> bool:
        """Say whether the file is needed, as it is unless the study lists all of its days under `missing`."""
        days = self._days_of(address)
        return not len(days) or not all(map(self.study.series.is_missing, days))

    def _days_of(self, address: Address) -> Times:
        """Return the study's days within the period that the address is named for."""
        series = self.study.series
        if not address.span or not series.start:
            return np.array([], "M8[s]")
        first = max(address.span[0], np.datetime64(series.start))
        days = series.calendar.daily.between(first, address.span[1] - SECOND)
        return days[days <= np.datetime64(series.end)] if isinstance(series.end, date) else days

    def _gone_but_tallied(self, address: Address) -> File | None:
        """Return a file that has left its address if its summed trips are still stored, or else None."""
        receipt = self.receipts.of(address.name)
        if not receipt or receipt.address != redact(address.url):
            return None
        self._gone.append(address)
        return replace(self._from_receipt(address, receipt), is_gone=True)

    def _has_new_query(self, file: File) -> bool:
        receipt = self.receipts.of(file.name)
        if not receipt or self.study.source.pinned(file.name) or file.replaced:
            return False
        return receipt.query not in (None, query_digest(file.location))

    def _find(self, address: Address) -> File | None:
        locations = self._locations(address)
        if is_url(locations[0]):
            if file := self._from_trusted_receipt(address):
                return file
            if self.access.network == "never":
                return None
        for layout, location in enumerate(locations):
            if is_url(location) and self._layout not in (None, layout):
                continue
            if file := self._probe(address, location, replaced=bool(self.access.source)):
                self._layout = layout
                return file
        return None

    def _locations(self, address: Address) -> list[str]:
        if self.access.source:
            return mirrored(address, self.access.source)
        return [address.url if is_url(address.url) else str(self.study.path(address.url).absolute())]

    def _probe(self, address: Address, location: str, replaced: bool) -> File | None:
        if not (version := transport_for(location, self.study.source).version(location)):
            return None
        file = File(name=address.name, location=location, version=version, replaced=replaced)
        return replace(file, span=address.span, address=redact(address.url))

    def _from_trusted_receipt(self, address: Address) -> File | None:
        """Return the file as an earlier run recorded it, or None if its host must be asked again."""
        receipt, network = self.receipts.of(address.name), self.access.network
        if not receipt or receipt.address != redact(address.url):
            return None
        is_trusted = network == "never" or (network != "check" and not self.access.source)
        if not is_trusted and self.study.source.pinned(address.name) != receipt.checksum:
            return None
        if not is_url(receipt.location):
            file = self._probe(address, receipt.location, receipt.replaced)
            if file or not is_trusted:
                return file
        file = self._from_receipt(address, receipt)
        return None if network != "never" and self._has_new_query(file) else file

    def _from_receipt(self, address: Address, receipt: TallyReceipt) -> File:
        location = receipt.location if receipt.replaced or not is_url(address.url) else address.url
        file = _recorded_file(receipt)
        return replace(file, name=address.name, location=location, span=address.span, address=receipt.address)

    def _missing_file_error(self, address: Address) -> Exception:
        where = redact(self.access.source or address.url)
        if self.access.network == "never" and is_url(where):
            return InputError(f"{address.name} is not stored; run once without --offline")
        if self.receipts.of(address.name) and is_url(where):
            remedy = "check the url and your access, or use the stored copy with --offline"
            return HostError(f"{address.name} is no longer at {where}, or is refused; {remedy}")
        return InputError(
            f"{address.name} is missing from {where}. A missing file is never counted as zeros: "
            "supply it, list its dates under missing in [series], or change start and end"
        )


def _recorded_file(receipt: TallyReceipt) -> File:
    file = File(name=receipt.name, location=receipt.location, version=receipt.version)
    return replace(file, replaced=receipt.replaced, from_receipt=True)


def addresses_of(study: Study) -> list[Address]:
    """Return the URL of each of the study's files, up to its end or today; [] if it has no `url`."""
    if not study.source.url:
        return []
    end = study.series.end if isinstance(study.series.end, date) else date.today()
    return list(expand(study.source.url, study.series.start, end))

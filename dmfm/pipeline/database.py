"""A study's database as a list of files: one for each month of its rows, fetched from one snapshot."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dmfm.errors import HostError, InputError
from dmfm.ingest.formats.columns import locate
from dmfm.ingest.recipe import Recipe
from dmfm.pipeline.run import Run
from dmfm.runtime.files import UNFINISHED
from dmfm.runtime.progress import log
from dmfm.sources.databases.addresses import connected
from dmfm.sources.databases.partitions import OTHER, PREFIX_LENGTH, Partitions, rows_of
from dmfm.sources.downloads import File, TallyReceipt
from dmfm.sources.listing import Listing
from dmfm.sources.transport import Version


def stored_partitions(run: Run) -> list[TallyReceipt]:
    receipts = (receipt for receipt in run.store.tallies.all() if receipt.address == _table_name(run))
    return sorted(receipts, key=lambda receipt: receipt.name)


def _table_name(run: Run) -> str:
    return run.study.source.table or "query"


@dataclass(frozen=True)
class Snapshot:
    run: Run
    partitions: Partitions | None  # None if the run is offline

    @cached_property
    def _stored(self) -> dict[str, TallyReceipt]:
        return {receipt.name.rpartition("/")[2]: receipt for receipt in stored_partitions(self.run)}

    def listing(self) -> Listing:
        stored, since = self._stored, self.since
        if not self.partitions:
            if not stored:
                raise InputError(f"{_table_name(self.run)} is not stored; run once without --offline")
            return Listing([self._file(name, own.version, own.location) for name, own in stored.items()])
        settled = {name: own.version for name, own in stored.items() if OTHER != name < since}
        if not (versions := settled | self.partitions.versions(since)):
            raise InputError(f"{_table_name(self.run)} has no rows")
        location = self.partitions.connection.location
        return Listing([self._file(name, versions[name], location) for name in sorted(versions)])

    def fetch(self, files: list[File]) -> None:
        """Put the files' rows among the downloads, where the jobs find them."""
        downloads = self.run.store.downloads
        wanted = {
            f.name.rpartition("/")[2]: f for f in files if not downloads.holds(f) or downloads.was_modified(f)
        }
        if not (self.partitions and wanted):
            return
        log.info("Reading %s rows", f"{sum(file.version.size or 0 for file in wanted.values()):,}")
        downloads.folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=UNFINISHED, dir=self.run.store.folder) as scratch:
            rows = self.partitions.export({name: Path(scratch, name) for name in wanted})
            for name, file in wanted.items():
                if rows[name] != file.version.size and name >= self.since:
                    cause = "a query must give the same rows each time"
                    raise HostError(
                        f"{file.name} gave {rows[name]:,} of its {file.version.size:,} rows; {cause}"
                    )
                downloads.add(file, Path(scratch, name))

    def _file(self, partition: str, version: Version, location: str) -> File:
        table = _table_name(self.run)
        address = location if "://" in location else f"file://{location}"
        return File(name=f"{table}/{partition}", location=address, version=version, address=table)

    @cached_property
    def since(self) -> str:
        """The first month in which to look for corrections, or "" to look in the whole table."""
        stored, selection = self._stored, self.partitions.selection if self.partitions else ""
        months = [name for name in stored if name != OTHER]
        is_same = all(str(receipt.version.etag).startswith(selection) for receipt in stored.values())
        recheck = self.run.study.source.recheck_months
        if not (recheck and is_same and months and all(len(name) == PREFIX_LENGTH for name in months)):
            return ""
        return str(min(np.datetime64(months[-1]), np.datetime64("today", "M")) - (recheck - 1))


@contextmanager
def snapshot_of(run: Run) -> Iterator[Snapshot]:
    source = run.study.source
    if run.access.source:
        raise InputError("--source replaces files, and this study reads a database")
    if run.access.network == "never":
        yield Snapshot(run, None)
        return
    with connected(str(source.database), run.study.path("."), zone=source.timezone) as connection:
        schema = connection.schema(rows := rows_of(source.table, source.query))
        positions = locate(schema.names, Recipe.of(run.study, None).columns, _table_name(run))
        fields = [schema.field(position) for position in dict.fromkeys(positions.values())]
        yield Snapshot(run, Partitions(connection, rows, fields))

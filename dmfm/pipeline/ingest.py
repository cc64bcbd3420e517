"""The first step: a current tally for each file, redoing only what has changed."""

import time
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.errors import InputError, counted, some
from dmfm.ingest.assemble.audit import are_few
from dmfm.ingest.assemble.ending import Now
from dmfm.ingest.panel_file import load_provenance
from dmfm.ingest.recipe import Recipe, Zoning
from dmfm.ingest.tally import load_tally, save_tally
from dmfm.pipeline.attachments import refresh_regressors, zones_of_stations, zoning_of
from dmfm.pipeline.jobs import Job, RemoteJobs, fetch_and_aggregate
from dmfm.pipeline.run import Run
from dmfm.runtime.files import DamagedFile
from dmfm.runtime.parallel import CORES, WORKERS, Mapper, on_threads
from dmfm.runtime.progress import log, megabytes, progress
from dmfm.sources.listing import Lister, Listing, addresses_of
from dmfm.sources.receipts import File, TallyReceipt


@dataclass(frozen=True, repr=False, kw_only=True)
class Inputs:
    listing: Listing
    files: list[File]  # those of the listing that have a tally
    receipts: list[TallyReceipt]
    failures: dict[str, str]  # why each file that cannot be read cannot
    pooling: dict[str, str] | None  # each station's zone
    warnings: list[str]

    def written(self, timezone: str | None) -> Now:
        """When the newest content was written or fetched: no row can be later."""
        moment = min(max(receipt.written or time.time() for receipt in self.receipts), time.time())
        local = datetime.fromtimestamp(moment, ZoneInfo(timezone or "UTC")).replace(tzinfo=None)
        return Now(np.datetime64(local, "s"), is_local=bool(timezone))


def tally_files(run: Run, mapper: Mapper = on_threads) -> Inputs | None:
    """Fetch and aggregate the new and changed files, side by side. A bare .npz has none."""
    if run.study.is_array:
        return None
    with run.timed("files"):
        load_provenance(run.store.series)  # refuses a newer store before anything in it is touched
        stale_regressors = refresh_regressors(run)
        listing, zoning = _list_files(run), zoning_of(run)
        jobs = [job for file in listing.files if (job := _job_for(run, file, zoning))]
        log.info("Files: %d, of which %d new or changed", len(listing.files), len(jobs))
        failures = _carry_out(run, jobs, mapper, len(listing.files))
        for file in listing.files:
            if file.is_remote and run.access.discard_raw:
                run.store.downloads.discard(file)
    # A file that has become unreadable keeps its last tally, if that still fits the study.
    untallied = {job.name for job in jobs if job.name in failures and not job.tallied}
    files = [file for file in listing.files if file.name not in untallied]
    receipts = [receipt for file in files if (receipt := run.store.tallies.of(file.name))]
    warnings = listing.warnings + stale_regressors + _twins(receipts) + _by_older_reader(run, files, receipts)
    return Inputs(
        listing=listing,
        files=files,
        receipts=receipts,
        failures=failures,
        pooling=zones_of_stations(run, zoning),
        warnings=warnings,
    )


def first_contact(run: Run) -> None:
    """Fail now, not after Prefect has started, if there is no first file or no way to its host."""
    if run.study.source.simulate is None:
        Lister(run.study, run.access, run.store.tallies).first_contact()


def _list_files(run: Run) -> Listing:
    source = run.study.source
    if source.url and source.simulate is not None and not run.access.source:
        from dmfm.sources.simulated import simulated_files  # it loads SciPy

        return Listing(
            simulated_files(run.store.downloads.folder, addresses_of(run.study), source.simulate), []
        )
    return Lister(run.study, run.access, run.store.tallies).files()


def _job_for(run: Run, file: File, zoning: Zoning | None) -> Job | None:
    """None if the file's tally is current."""
    recipe, pinned = Recipe.of(run.study, file.span, zoning), run.study.source.pinned(file.name)
    job = Job(file=file, recipe=recipe, access=run.access, tallied=None, store=run.store)
    if not (receipt := _sound_receipt(run, file)):
        return job
    if not _is_at_hand(run, file) and receipt.recipe in (other.key for other in recipe.compatible()):
        return job if receipt.why_stale(file, receipt.recipe, pinned) else None
    reason = receipt.why_stale(file, recipe.key, pinned) or _why_copy_is_suspect(run, file)
    if not reason:
        return None
    log.debug("%s is looked at again: %s", file.name, reason)
    return job if receipt.why_unusable(recipe.key, pinned) else replace(job, tallied=receipt.checksum)


def _is_at_hand(run: Run, file: File) -> bool:
    """Whether it can be read again without asking a host that this run would leave alone."""
    if not file.is_remote:
        return Path(file.location).exists()
    return run.store.downloads.path(file).exists() or (run.access.network == "check" and not file.is_gone)


def _sound_receipt(run: Run, file: File) -> TallyReceipt | None:
    try:
        load_tally(run.store.tallies.path(file.name))
    except DamagedFile:
        return None
    return run.store.tallies.of(file.name)


def _why_copy_is_suspect(run: Run, file: File) -> str | None:
    is_online = run.access.network != "never" and not file.is_gone
    can_be_replaced = file.is_remote and is_online and run.access.shared_disk
    return (
        "its stored copy was touched" if can_be_replaced and run.store.downloads.was_touched(file) else None
    )


def _carry_out(run: Run, jobs: list[Job], mapper: Mapper, files: int) -> dict[str, str]:
    """Store the tallies; return the failures that a guarded run can go on with."""
    store, shared_disk, failures = run.store, run.access.shared_disk, {}
    wanted = [job.file for job in jobs if job.file.is_remote and not store.downloads.holds(job.file)]
    size = sum(file.version.size or 0 for file in wanted)
    if wanted:
        log.info("Downloading %s in %s", megabytes(size), counted(len(wanted), "file"))
    with (
        progress("Download", size if shared_disk else 0, "B") as fetched,
        progress("Aggregate", len(jobs), "files") as aggregated,
    ):
        threads = max(1, CORES // min(WORKERS, len(jobs) or 1))
        jobs = [replace(job, threads=threads, advance=fetched) for job in jobs]
        for receipt, tally, failure in mapper(
            fetch_and_aggregate, jobs if shared_disk else RemoteJobs(jobs, store.downloads)
        ):
            if failure:
                failures[receipt.name] = failure
                if not (run.is_guarded and are_few(len(failures), files)):
                    raise InputError(next(iter(failures.values())))
            else:
                path = store.tallies.path(receipt.name)
                save_tally(path, asdict(receipt), tally or load_tally(path))
            aggregated(1)
    return failures


def _twins(receipts: list[TallyReceipt]) -> list[str]:
    names = defaultdict(list)
    for receipt in receipts:
        names[receipt.checksum].append(receipt.name)
    return [
        f"{' and '.join(same[:5])} have the same content, and each is counted"
        for same in names.values()
        if len(same) > 1
    ]


def _by_older_reader(run: Run, files: list[File], receipts: list[TallyReceipt]) -> list[str]:
    """With `timezone`, the first reader took Spark's times for local ones."""
    old = [
        file.name
        for file, receipt in zip(files, receipts)
        if run.study.source.timezone
        and receipt.recipe in (r.key for r in Recipe.of(run.study, file.span).compatible() if r.reader == 1)
    ]
    return [f"tallied by an older dmfm, and not at hand to be read again: {some(old)}"] if old else []

"""The first stage: bring each file's tally up to date, redoing only what has changed."""

from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

from dmfm.errors import InputError, counted
from dmfm.ingest import panel_file
from dmfm.ingest.assemble.refusals import are_few
from dmfm.ingest.inputs import Inputs
from dmfm.ingest.recipe import Recipe, Zoning
from dmfm.ingest.tally import load_tally, save_tally
from dmfm.pipeline.attachments import refresh_regressors, refresh_stations, zones_of_stations, zoning_of
from dmfm.pipeline.database import snapshot_of, stored_partitions
from dmfm.pipeline.jobs import Job, RemoteJobs, fetch_and_aggregate
from dmfm.pipeline.run import Run
from dmfm.pipeline.store import TALLY_CODE
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import DamagedFile, load_header
from dmfm.runtime.parallel import CORES, WORKERS, Mapper, on_threads
from dmfm.runtime.progress import log, megabytes, progress
from dmfm.sources.downloads import File, TallyReceipt
from dmfm.sources.listing import Lister, Listing, addresses_of
from dmfm.sources.patterns import matches, patterns_of

MANY_FILES, SMALL_FILE = 100, 10**6  # the latter in bytes, on average


def tally_files(run: Run, mapper: Mapper = on_threads) -> Inputs:
    """Fetch and aggregate the new and changed files in parallel. A bare .npz has no files."""
    if run.study.is_array:
        return Inputs()
    with run.working("files", is_slow=False), ExitStack() as transaction:
        load_header(run.store.series, panel_file.FORMAT_VERSION)  # refuses a newer store before touching it
        regressors_failure = refresh_regressors(run)
        refresh_stations(run)
        zoning = zoning_of(run)
        snapshot = transaction.enter_context(snapshot_of(run)) if run.study.source.database else None
        listing = snapshot.listing() if snapshot else _list_files(run)
        jobs = [job for file in listing.files if (job := _job_for(run, file, zoning))]
        if snapshot and not run.idle_only:
            snapshot.fetch([job.file for job in jobs])
    with run.working("files", is_slow=bool(jobs)):
        log.info("Files: %d, of which %d new or changed", len(listing.files), len(jobs))
        failures = _run_jobs(run, jobs, mapper, len(listing.files))
        for file in listing.files:
            if file.is_remote and run.access.discard_raw:
                run.store.downloads.discard(file)
    # A file that has become unreadable keeps its last tally, if that still fits the study.
    untallied = {job.name for job in jobs if job.name in failures and not job.tallied_checksum}
    files = [file for file in listing.files if file.name not in untallied]
    receipts = [receipt for file in files if (receipt := run.store.tallies.of(file.name))]
    return Inputs(
        listing=listing,
        files=files,
        receipts=receipts,
        tallies=[run.store.tallies.path(file.name) for file in files],
        failures=failures,
        vanished=_vanished(run, listing, receipts),
        by_older_reader=[f.name for f, receipt in zip(files, receipts) if _may_be_in_utc(run, f, receipt)],
        pooling=zones_of_stations(run, zoning),
        regressors_failure=regressors_failure,
    )


def _list_files(run: Run) -> Listing:
    source = run.study.source
    if source.url and source.simulate is not None and not run.access.source:
        from dmfm.sources.simulated import simulated_files  # it loads SciPy

        return Listing(simulated_files(run.store.downloads.folder, addresses_of(run.study), source.simulate))
    return Lister(run.study, run.access, run.store.tallies).files()


def _job_for(run: Run, file: File, zoning: Zoning | None) -> Job | None:
    """Return the job that renews the file's tally, or None if the tally is current."""
    recipe, pinned = Recipe.of(run.study, file.span, zoning), run.study.source.pinned(file.name)
    job = Job(file=file, recipe=recipe, access=run.access, tallied_checksum=None, store=run.store)
    if not (receipt := _receipt_if_undamaged(run, file)):
        return job
    is_on_disk = (run.store.downloads.path(file) if file.is_remote else Path(file.location)).exists()
    if is_on_disk and receipt.code != code_version(*TALLY_CODE):  # but new code is not worth a download
        return job
    if not _is_available(run, file) and receipt.recipe in (other.key for other in recipe.compatible()):
        return job if receipt.why_stale(file, receipt.recipe, pinned) else None
    reason = receipt.why_stale(file, recipe.key, pinned) or _why_copy_is_suspect(run, file)
    if not reason:
        return None
    log.debug("%s is looked at again: %s", file.name, reason)
    return (
        job if receipt.why_unusable(recipe.key, pinned) else replace(job, tallied_checksum=receipt.checksum)
    )


def _is_available(run: Run, file: File) -> bool:
    """Say whether the file can be read again, from the disk or from a host that this run may ask."""
    if not file.is_remote:
        return Path(file.location).exists()
    may_ask = run.access.network != "never" if run.study.source.database else run.access.network == "check"
    return run.store.downloads.path(file).exists() or (may_ask and not file.is_gone)


def _receipt_if_undamaged(run: Run, file: File) -> TallyReceipt | None:
    try:
        load_tally(run.store.tallies.path(file.name))
    except DamagedFile:
        return None
    return run.store.tallies.of(file.name)


def _why_copy_is_suspect(run: Run, file: File) -> str | None:
    is_online = run.access.network != "never" and not file.is_gone
    can_be_replaced = file.is_remote and is_online and run.access.shared_disk
    is_suspect = can_be_replaced and run.store.downloads.was_modified(file)
    return "its stored copy was touched" if is_suspect else None


def _run_jobs(run: Run, jobs: list[Job], mapper: Mapper, files: int) -> dict[str, str]:
    """Run the jobs and store their tallies. Return the errors of the unreadable files, by name.

    A run that publishes goes on past a few such files, so that it can hold the forecast. Any other raises.
    """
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
        to_send = jobs if shared_disk else RemoteJobs(jobs, store.downloads)
        if shared_disk and not wanted and _are_many_and_small(jobs):
            mapper = on_threads  # not forked processes, in which DuckDB can hang
        for receipt, tally, failure in mapper(fetch_and_aggregate, to_send):
            if failure:
                failures[receipt.name] = failure
                if not (run.forecasts and are_few(len(failures), files)):
                    raise InputError(next(iter(failures.values())))
            else:
                path = store.tallies.path(receipt.name)
                earlier = None if tally else store.tallies.of(receipt.name)
                code = earlier.code if earlier else code_version(*TALLY_CODE)
                save_tally(path, asdict(replace(receipt, code=code)), tally or load_tally(path))
            aggregated(1)
    return failures


def _are_many_and_small(jobs: list[Job]) -> bool:
    """Say whether making each job a Prefect task would cost more than the jobs do."""
    size = sum(job.file.version.size or 0 for job in jobs)
    return len(jobs) >= MANY_FILES and size < SMALL_FILE * len(jobs)


def _vanished(run: Run, listing: Listing, receipts: list[TallyReceipt]) -> dict[str, Path]:
    """Return the tallies of files that the study matched before, and that are gone and not renamed."""
    patterns = patterns_of(run.study, run.access.source)
    names, contents = {file.name for file in listing.files}, {receipt.checksum for receipt in receipts}
    matched = [
        receipt
        for receipt in (run.store.tallies.all() if patterns else [])
        if receipt.replaced == bool(run.access.source)
        and any(matches(receipt.name, pattern.names) for pattern in patterns)
    ]
    return {
        receipt.name: run.store.tallies.path(receipt.name)
        for receipt in (stored_partitions(run) if run.study.source.database else matched)
        if receipt.name not in names and receipt.checksum not in contents
    }


def _may_be_in_utc(run: Run, file: File, receipt: TallyReceipt) -> bool:
    """Say whether the tally is by the first reader, which ignored `timezone` for Spark's times."""
    first = (recipe.key for recipe in Recipe.of(run.study, file.span).compatible() if recipe.reader == 1)
    return bool(run.study.source.timezone) and receipt.recipe in first

"""Bring a study's series up to date, redoing only what has changed."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.files import DamagedFile, code_version, fingerprint, is_current, load_header
from dmfm.parallel import CORES, WORKERS, Mapper, on_threads
from dmfm.pipeline import jobs
from dmfm.pipeline.store import Store
from dmfm.progress import log, megabytes, progress
from dmfm.provenance import Input
from dmfm.reading import panel_file
from dmfm.reading.assembly.assemble import assemble
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import load_tally, save_tally
from dmfm.sources.addresses import is_url
from dmfm.sources.listing import File, Network, list_files
from dmfm.study.keys import Study


@dataclass(frozen=True, repr=False)
class Access:
    """How the files are reached and kept."""

    source: str | None = None  # replaces the study's base address
    network: Network = "check"
    discard_raw: bool = False
    shared_disk: bool = True  # false if jobs run on other machines


@dataclass(frozen=True, repr=False)
class Inputs:
    files: list[File]
    records: list[dict[str, Any]]
    warnings: list[str]


def refresh_tallies(study: Study, store: Store, access: Access, mapper: Mapper = on_threads) -> Inputs:
    """Fetch and aggregate the files that are new or have changed, side by side."""
    load_header(store.series, panel_file.FORMAT_VERSION)  # refuse a newer store before touching it
    files, warnings = list_files(study, store, access.source, access.network)
    pending = [job for file in files if (job := _job(study, store, access, file))]
    downloads = [
        job.file
        for job in pending
        if is_url(job.file.location) and not jobs.is_stored(store.raw / job.name, job.file)
    ]
    size = sum(file.version.get("size") or 0 for file in downloads)
    if downloads:
        log.info("Downloading %s in %d file%s", megabytes(size), len(downloads), "s" * (len(downloads) > 1))
    log.info("Files: %d, of which %d new or changed", len(files), len(pending))
    with (
        progress("Download", size, "B") if access.shared_disk else nullcontext(int) as fetched,
        progress("Aggregate", len(pending), "files") as aggregated,
    ):
        threads = max(1, CORES // min(WORKERS, len(pending) or 1))
        pending = [replace(job, threads=threads, advance=fetched) for job in pending]
        sent = pending if access.shared_disk else _Parcels(pending)
        for job, (record, tally) in zip(pending, mapper(jobs.fetch_and_aggregate, sent)):
            save_tally(store.tally(job.name), record, tally or load_tally(store.tally(job.name)))
            aggregated(1)
    if access.discard_raw:
        for file in files:
            if is_url(file.location):
                jobs.discard(store.raw / file.name)
    records = [store.record(file.name) for file in files]
    twins = [checksum for checksum, count in Counter(r["checksum"] for r in records).items() if count > 1]
    for checksum in twins:
        names = [record["name"] for record in records if record["checksum"] == checksum]
        warnings.append(f"{' and '.join(names[:5])} have the same content, and each is counted")
    return Inputs(files, records, warnings)


def _job(study: Study, store: Store, access: Access, file: File) -> jobs.Job | None:
    recipe, record, raw = Recipe.of(study, file.span), store.record(file.name), store.raw / file.name
    pinned = study.source.pinned(file.name)
    current = (
        record.get("recipe") == recipe.key and pinned in (None, record["checksum"]) and _is_sound(store, file)
    )
    unchanged = jobs.is_same_version(record, file) or (
        access.network != "check" and record.get("version") == file.version
    )
    same_place = (record.get("address"), record.get("replaced")) == (file.address, file.replaced)
    touched = is_url(file.location) and raw.exists() and not jobs.is_untouched(raw)
    if (
        current
        and unchanged
        and same_place
        and not (touched and access.network != "never" and access.shared_disk)
    ):
        return None
    tallied = record["checksum"] if current else None
    return jobs.Job(file, recipe, tallied, store, None, access.discard_raw, access.network == "never")


def _is_sound(store: Store, file: File) -> bool:
    try:
        return bool(load_tally(store.tally(file.name)))
    except DamagedFile:
        return False


class _Parcels(Sequence[jobs.Job]):
    """Jobs for workers with their own disks. A file held here is read only when its job is sent."""

    def __init__(self, pending: list[jobs.Job]) -> None:
        self.pending = pending

    def __len__(self) -> int:
        return len(self.pending)

    def __getitem__(self, index: Any) -> Any:
        job = self.pending[index]
        path = Path(job.file.location)
        if is_url(job.file.location):
            assert job.store
            path = job.store.raw / job.name
            if not (jobs.is_stored(path, job.file) and jobs.is_untouched(path)):
                return replace(job, store=None, threads=1)
        return replace(job, store=None, threads=1, content=path.read_bytes())


def refresh_series(study: Study, store: Store, inputs: Inputs) -> None:
    """Assemble series.npz from the tallies, unless it already stands for them."""
    settings = study.series.model_dump(exclude={"names", "name_columns"})
    ranked_until = None if study.series.places else study.backtest.last
    listed = [
        Input(
            **{key: record[key] for key in ("name", "location", "checksum", "replaced")},
            bytes=record["version"]["size"],
        )
        for record in inputs.records
    ]
    recipes = [record["recipe"] for record in inputs.records]
    key = fingerprint(
        code_version(), listed, recipes, settings, ranked_until, study.source.max_unreadable, inputs.warnings
    )
    if is_current(store.series, panel_file.FORMAT_VERSION, key):
        log.info("The series is up to date")
        return
    span = inputs.files[-1].span
    until = span[1] - np.timedelta64(1, "s") if span and study.series.end == "latest" else None
    panel = assemble(study, [store.tally(file.name) for file in inputs.files], until)
    provenance = replace(
        panel.provenance,
        inputs=listed,
        warnings=panel.provenance.warnings + inputs.warnings,
        simulated=study.source.simulate is not None,
    )
    panel_file.save_panel(replace(panel, provenance=provenance), store.series, key)

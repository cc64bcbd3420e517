"""One run of a study, and its first steps. They need no SciPy or Prefect, so `dmfm ingest` starts fast."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter

from dmfm.parallel import Mapper, on_threads
from dmfm.pipeline.refresh import Access, Inputs, refresh_series, refresh_tallies
from dmfm.pipeline.store import Store
from dmfm.progress import log
from dmfm.reading import panel_file
from dmfm.study.keys import Study


@dataclass(frozen=True, repr=False)
class Run:
    study: Study
    data_dir: Path
    reports_dir: Path
    access: Access = field(default_factory=Access)
    flags: tuple[str, ...] = ()  # those that changed the study, to show how to reproduce the run
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def store(self) -> Store:
        return Store(self.data_dir / self.study.name)

    @property
    def series_path(self) -> Path:
        return Path(self.study.argument) if self.study.is_array else self.store.series

    @property
    def report_folder(self) -> Path:
        return self.reports_dir / self.study.name

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self.timings[step] = perf_counter() - started


def aggregate_files(run: Run, mapper: Mapper = on_threads) -> Inputs | None:
    """None for a bare .npz, which is a series already."""
    if run.study.is_array:
        return None
    with run.timed("files"):
        return refresh_tallies(run.study, run.store, run.access, mapper)


def build_series(run: Run, inputs: Inputs | None) -> None:
    if inputs:
        with run.timed("series"):
            refresh_series(run.study, run.store, inputs)
    for warning in panel_file.load_provenance(run.series_path).warnings:
        log.warning("%s", warning)

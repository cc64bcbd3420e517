"""What every step of one run is given."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter

from dmfm.folders import locked
from dmfm.pipeline.store import Store
from dmfm.sources.listing import Access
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

    def holding_reports(self) -> AbstractContextManager[None]:
        """Runs with different stores may share a report folder. The store's own lock is held already."""
        is_store = self.report_folder.resolve() == self.store.folder.resolve()
        return nullcontext() if is_store else locked(self.report_folder)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self.timings[step] = perf_counter() - started

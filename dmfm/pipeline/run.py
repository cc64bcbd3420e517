"""What every step of one run is given."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Literal

from dmfm.checks.finding import Finding
from dmfm.errors import HostError, InputError
from dmfm.pipeline.store import Store
from dmfm.publish.status import STATUS, read_status, timestamp, write_status
from dmfm.runtime.files import NewerFormat
from dmfm.runtime.folders import locked
from dmfm.sources.listing import Access
from dmfm.study.keys import Study

Command = Literal["ingest", "backtest", "forecast", "run"]


@dataclass(frozen=True, repr=False)
class Run:
    study: Study
    data_dir: Path
    reports_dir: Path
    access: Access = field(default_factory=Access)
    flags: tuple[str, ...] = ()  # those that changed the study, to show how to reproduce the run
    command: Command = "ingest"
    force: bool = False  # whether to publish whatever the checks find
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def publishes(self) -> bool:
        return self.command in ("run", "forecast")

    @property
    def backtests(self) -> bool:
        return self.command in ("run", "backtest")

    @property
    def store(self) -> Store:
        return Store(self.data_dir / self.study.name)

    @property
    def series_path(self) -> Path:
        return Path(self.study.argument) if self.study.is_array else self.store.series

    @property
    def report_folder(self) -> Path:
        return self.reports_dir / self.study.name

    def report_lock(self) -> AbstractContextManager[None]:
        """Runs with different stores may share a report folder. The store's own lock is held already."""
        is_store = self.report_folder.resolve() == self.store.folder.resolve()
        return nullcontext() if is_store else locked(self.report_folder)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self.timings[step] = perf_counter() - started

    @contextmanager
    def failure_shown_in_status(self) -> Iterator[None]:
        """A run that stops before its forecast must not leave a status that says all is well."""
        try:
            yield
        except (InputError, HostError) as error:
            if (
                self.publishes
                and not isinstance(error, NewerFormat)
                and (self.report_folder / STATUS).exists()
            ):
                with self.report_lock():
                    status = replace(
                        read_status(self.report_folder),
                        state="held",
                        findings=[Finding(str(error), "hold", code="error")],
                    )
                    write_status(replace(status, checked_at=timestamp()), self.report_folder)
            raise

"""What the user has asked for, and the folders that a run works in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from time import perf_counter
from typing import Any, Literal

from dmfm.pipeline.store import Store
from dmfm.runtime.folders import locked
from dmfm.sources.listing import Access
from dmfm.study.files import load_study
from dmfm.study.keys import Study


class NotIdle(Exception):
    """A run with `idle_only` has found a file to read or a model to fit."""


@dataclass(frozen=True, repr=False, kw_only=True)
class Request:
    """A command and its flags, before the study is read."""

    command: Literal["ingest", "backtest", "forecast", "run"] = "ingest"
    argument: str = ""  # the study's path or built-in name
    data_dir: Path
    reports_dir: Path
    access: Access = field(default_factory=Access)
    overrides: dict[str, dict[str, Any]] = field(default_factory=dict)  # study keys that flags replace
    force: bool = False  # whether to publish whatever the checks find
    as_of: date | datetime | None = None  # the last moment whose rows a forecast that is replayed may see
    idle_only: bool = False  # whether to raise NotIdle rather than start slow work

    @property
    def forecasts(self) -> bool:
        return self.command in ("run", "forecast")

    @property
    def publishes(self) -> bool:
        return self.forecasts and not self.as_of

    @property
    def backtests(self) -> bool:
        return self.command in ("run", "backtest")

    def with_study(self) -> "Run":
        return Run(**vars(self), study=load_study(self.argument, **self.overrides))


@dataclass(frozen=True, repr=False, kw_only=True)
class Run(Request):
    """A request with its study loaded. Every stage takes one."""

    study: Study
    timings: dict[str, float] = field(default_factory=dict)  # in seconds, of the stages that did work

    @property
    def store(self) -> Store:
        return Store(self.data_dir / self.study.name)

    @property
    def series_path(self) -> Path:
        return Path(self.study.argument) if self.study.is_array else self.store.series

    @property
    def report_folder(self) -> Path:
        return self.reports_dir / self.study.name

    @property
    def as_of_folder(self) -> Path:
        return self.report_folder / "as-of" / str(self.as_of).replace(" ", "T").replace(":", "")

    def report_lock(self) -> AbstractContextManager[None]:
        """Lock the report folder, which runs with different stores may share. The store is locked already."""
        is_store = self.report_folder.resolve() == self.store.folder.resolve()
        return nullcontext() if is_store else locked(self.report_folder)

    @contextmanager
    def working(self, stage: str, is_slow: bool = True) -> Iterator[None]:
        """Time a stage's work. Raise NotIdle instead if it is slow and the run is `idle_only`."""
        if is_slow and self.idle_only:
            raise NotIdle
        started = perf_counter()
        yield
        self.timings[stage] = self.timings.get(stage, 0) + perf_counter() - started

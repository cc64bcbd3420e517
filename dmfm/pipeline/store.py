"""A study's working folder. Every file in it can be rebuilt, and records what it was built from."""

import re
from dataclasses import dataclass
from pathlib import Path

from dmfm.ingest import tally
from dmfm.ingest.panel_file import panel_path
from dmfm.runtime.files import DamagedFile, as_record, fingerprint, load_header
from dmfm.sources.downloads import Downloads, TallyReceipt

# The modules that make each stored result. An edit to one, or to anything that it imports, makes that stale.
TALLY_CODE = ("ingest.aggregate.files",)
SERIES_CODE = (
    *TALLY_CODE,
    "ingest.assemble.series",
    "ingest.panel_file",
    "ingest.counts_file",
    "checks.registry",
)
MODEL_CODE = ("evaluation.backtest", "evaluation.ahead", "forecast.tables", "publish.outputs")
REPORT_CODE = ("pipeline.report",)


@dataclass(frozen=True)
class TallyFolder:
    """The folder that holds one tally, including its receipt, for each source file."""

    folder: Path

    def path(self, name: str) -> Path:
        readable = re.sub(r"[^\w.-]", "_", Path(name).name)[:60]
        return self.folder / f"{readable}-{fingerprint(name)[:8]}.npz"

    def of(self, name: str) -> TallyReceipt | None:
        return _receipt_in(self.path(name))

    def all(self) -> list[TallyReceipt]:
        return [receipt for path in sorted(self.folder.glob("*.npz")) if (receipt := _receipt_in(path))]


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def tallies(self) -> TallyFolder:
        return TallyFolder(self.folder / "tallies")

    @property
    def downloads(self) -> Downloads:
        return Downloads(self.folder / "raw")

    @property
    def series(self) -> Path:
        return panel_path(self.folder)

    @property
    def activity(self) -> Path:
        return self.folder / "activity.npz"

    @property
    def seen(self) -> Path:
        return self.folder / "seen.npz"

    @property
    def counts(self) -> Path:
        return self.folder / "counts.parquet"

    @property
    def backtest(self) -> Path:
        return self.folder / "backtest.npz"

    @property
    def forecast(self) -> Path:
        return self.folder / "forecast.npz"

    @property
    def published(self) -> Path:
        """Where the published forecast goes when a newer one, which may be held, takes its place."""
        return self.folder / "published.npz"

    def output(self, key: str) -> Path:
        """Return the file of the model's output behind the forecast that has this key."""
        return self.folder / "outputs" / f"{key}.npz"

    def keep_outputs(self, *keys: str | None) -> None:
        """Delete the outputs that have other keys."""
        for path in self.folder.glob("outputs/*.npz"):
            if path.stem not in keys:
                path.unlink()

    @property
    def test_scores(self) -> Path:
        return self.folder / "test-scores.parquet"


def _receipt_in(path: Path) -> TallyReceipt | None:
    try:
        return as_record(TallyReceipt, load_header(path, tally.FORMAT_VERSION).get("record"))
    except DamagedFile:
        return None

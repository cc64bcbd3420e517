"""A study's working folder. Everything in it can be rebuilt, and says what it was built from."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dmfm.files import DamagedFile, as_record, fingerprint, load_header
from dmfm.reading import tally
from dmfm.sources.downloads import Downloads
from dmfm.sources.receipts import TallyReceipt


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def downloads(self) -> Downloads:
        return Downloads(self.folder / "raw")

    @property
    def series(self) -> Path:
        return self.folder / "series.npz"

    @property
    def backtest(self) -> Path:
        return self.folder / "backtest.npz"

    @property
    def forecast(self) -> Path:
        return self.folder / "forecast.npz"

    @property
    def live_scores(self) -> Path:
        return self.folder / "live-scores.json"

    def tally(self, name: str) -> Path:
        readable = re.sub(r"[^\w.-]", "_", Path(name).name)[:60]
        return self.folder / "tallies" / f"{readable}-{fingerprint(name)[:8]}.npz"

    def receipt(self, name: str) -> TallyReceipt | None:
        """What the file's tally was made from; None if there is no tally."""
        return _receipt_in(self.tally(name))

    def other_receipts(self, names: Iterable[str]) -> list[TallyReceipt]:
        """Those of the files that are not among these."""
        paths = set(self.folder.glob("tallies/*.npz")) - set(map(self.tally, names))
        return [receipt for path in sorted(paths) if (receipt := _receipt_in(path))]


def _receipt_in(path: Path) -> TallyReceipt | None:
    try:
        return as_record(TallyReceipt, load_header(path, tally.FORMAT_VERSION).get("record"))
    except DamagedFile:
        return None

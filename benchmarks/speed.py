"""Wall time and peak memory of dmfm beside its peers, in one run. `make bench` runs it."""

import argparse
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from daily import Daily
from database import database
from inputs import simulated_counts, taxi_counts, write_trips
from measuring import Measure, contest, measure, show
from network import network, sums
from years import archive, small_files

from dmfm.models.registry import PAPER_METHODS
from dmfm.study import builtin

SECTIONS = (
    "midtown",
    "manhattan",
    "city",
    "scaling",
    "ingest",
    "network",
    "sums",
    "years",
    "database",
    "backtests",
)
DAILY_SECTIONS = (
    "forecast",
    "largest",
    "scorecard",
    "table",
    "resume",
    "sparse_resume",
    "frame",
    "demo",
    "csv",
    "workbook",
)


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch, self.last = options, scratch, options.last
        self.peer = cache(self._peer)

    def counts(self, size: int, length: int = 750, real: bool = True) -> Path:
        real = real and bool(self.options.counts)
        if not (path := self.scratch / f"{'real' if real else 'simulated'}-{size}-{length}.npz").exists():
            if real:
                panel = taxi_counts(self.options.counts, self.scratch, manhattan=size == 69)
                np.savez(path, values=panel.values, times=panel.times)
            else:
                np.savez(
                    path,
                    values=simulated_counts(length, size),
                    times=np.busday_offset("2015-01-06", range(length)),
                )
        return path

    def dmfm(self, *arguments: str) -> Measure:
        with TemporaryDirectory(dir=self.scratch) as out:
            return measure(
                "-m", "dmfm", *arguments, "--data-dir", out, "--reports-dir", f"{out}/reports", whole=True
            )

    def _peer(self, model: str) -> Measure:
        label = "factor model + MAR" if model == "factors" else "MAR"
        return show(f"19 x 19, mavats {label}", contest("mavats_backtest", self.counts(19), model, self.last))

    def midtown(self) -> None:
        for label, methods, model in (
            ("MFMLSE", "MFMLSE", "factors"),
            ("MAR", "MAR", "mar"),
            ("all sixteen", ",".join(PAPER_METHODS), "mar"),
        ):
            peer, ours = (
                self.peer(model),
                contest("dmfm_backtest", self.counts(19), methods, self.last, repeats=3),
            )
            show(f"19 x 19, dmfm {label}", ours, f"{peer.seconds / ours.seconds:.0f} times as fast")
        extra = contest("dmfm_backtest", self.counts(19), "DMFMX", self.last, repeats=3)
        show("19 x 19, dmfm DMFMX", extra, f"{extra.seconds / ours.seconds:.2f} of the sixteen's time")

    def manhattan(self) -> None:
        methods = ",".join(name for name in PAPER_METHODS if name not in ("MAR", "MARR", "VAR"))
        peer, ours = self.peer("mar"), contest("dmfm_backtest", self.counts(69), methods, self.last)
        show(
            "69 x 69, all but MAR, MARR and VAR",
            ours,
            f"{ours.seconds / peer.seconds:.2f} of mavats' 19 x 19 MAR",
        )

    def city(self) -> None:
        ours = self.dmfm(
            "backtest", str(self.counts(263, real=False)), "--methods=MFMLSE", f"--last={self.last}"
        )
        show(
            "263 x 263 (simulated), `dmfm backtest` with MFMLSE",
            ours,
            "report and forecasts.parquet included",
        )

    def scaling(self) -> None:
        base = 0.0
        for size, length in ((19, 750), (19, 7500), (60, 750), (190, 750)):
            ours = contest(
                "dmfm_backtest",
                self.counts(size, length, real=False),
                "MFMLSE",
                self.last,
                repeats=3 if size < 100 else 1,
            )
            base = base or ours.seconds
            show(
                f"{size} x {size} x {length} (simulated), MFMLSE",
                ours,
                f"{ours.seconds / base:.1f} times the first",
            )

    def network(self) -> None:
        network(self.scratch)

    def sums(self) -> None:
        sums(self.scratch)

    def years(self) -> None:
        small_files(self.scratch)
        archive(self.scratch)

    def database(self) -> None:
        database(self.scratch, self.options.rides)

    def backtests(self) -> None:
        Daily(self.scratch, self.counts(19)).backtests(self.options.metro)

    def ingest(self) -> None:
        folder = Path(self.options.trips or write_trips(self.scratch / "trips")).resolve()
        pairs = [
            (
                contest("duckdb_scan", folder, whole=True),
                self.dmfm("ingest", "nyc-taxi", f"--source={folder}"),
            )
            for _ in range(3)
        ]
        bare, ours = sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[1]
        show("36 files, bare DuckDB scan", bare)
        show("36 files, `dmfm ingest`", ours, f"{ours.seconds / bare.seconds:.2f} times the scan")
        peer = contest("pandas_aggregate", folder, whole=True)
        show("36 files, pandas", peer, f"{peer.seconds / bare.seconds:.2f} times the scan")
        study = self.scratch / "tenth.toml"
        study.write_text(builtin.text("nyc-taxi").replace("end = 2017-12-29", "end = 2015-04-30"))
        show("4 files, `dmfm ingest`", self.dmfm("ingest", str(study), f"--source={folder}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS + DAILY_SECTIONS)}; default: all"
    )
    parser.add_argument("--counts", metavar="FOLDER", help="the three files of nyc-taxi-daily")
    parser.add_argument("--trips", metavar="FOLDER", help="the 36 files of nyc-taxi")
    parser.add_argument("--rides", metavar="FILE", help="Divvy's trips as Parquet, for the database")
    parser.add_argument("--metro", metavar="FILE", type=Path, help="Bengaluru's 83 x 83 hours, as an .npz")
    parser.add_argument("--last", type=int, default=250, help="cutoffs")
    options = parser.parse_args()
    print(
        f"Counts: {'real' if options.counts else 'simulated'}. Trips: "
        f"{'given' if options.trips else 'simulated'}.\n"
    )
    print("| work | seconds | peak GB | |\n| :-- | --: | --: | :-- |")
    with TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        daily = Daily(Path(scratch), bench.counts(19))
        for section in options.sections or SECTIONS + DAILY_SECTIONS:
            getattr(bench if section in SECTIONS else daily, section)()

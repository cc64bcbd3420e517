"""The commands that are run each day, each beside its floor or the first release."""

import compileall
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from inputs import RIDES_AT_ONCE, simulated_counts, write_network, write_rides
from measuring import Measure, contest, measure, show
from network import STUDY

from dmfm.forecast.calibration import LEVELS
from dmfm.models.registry import METHODS

FIRST_RELEASE, LAST_RELEASE = "605d09d", "6675d5b"
DAYS, WEEK = 365, 7
RIDES = """[source]
files = "rides.csv"
time = "started_at"
origin = "start_station_name"
destination = "end_station_name"
[series]
top = 20
"""


class Daily:
    def __init__(self, scratch: Path, counts: Path) -> None:
        """`counts` is a series of 19 x 19 x 750."""
        self.scratch, self.counts, self.out = scratch, counts, scratch / "out"
        os.environ["PREFECT_HOME"] = str(scratch / "prefect")
        os.environ.pop("PREFECT_API_URL", None)

    def release(self, commit: str) -> Path:
        """Return a folder from which `python -m dmfm` is that release."""
        if (folder := self.scratch / commit).exists():
            return folder
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for part in ("flows", "sql"):
            (folder / part).rename(folder / "dmfm" / part)
        compileall.compile_dir(folder / "dmfm", quiet=1)
        return folder

    def again(self, *arguments: object, folder: Path | None = None) -> Measure:
        places = ["--data-dir", self.out / "data", "--reports-dir", self.out / "reports"]
        return measure("-m", "dmfm", *arguments, *places, whole=True, folder=folder)

    def afresh(self, *arguments: object, folder: Path | None = None) -> Measure:
        shutil.rmtree(self.out, ignore_errors=True)
        return self.again(*arguments, folder=folder)

    def _city(self, size: int, length: int = DAYS) -> tuple[Path, np.ndarray]:
        """A series, and the week that follows it."""
        values, path = simulated_counts(length + WEEK, size), self.scratch / "city.npz"
        np.savez(path, values=values[:length], times=np.datetime64("2023-01-01") + np.arange(length))
        return path, values[length:]

    def _coverage(self, actual: np.ndarray) -> str:
        table, y = pd.read_parquet(self.out / "reports/city/forecast.parquet"), actual.ravel()
        shares = (
            np.mean((table[f"DMFMX-lo-{level}"] <= y) & (y <= table[f"DMFMX-hi-{level}"])) for level in LEVELS
        )
        return "the intervals cover " + " and ".join(f"{share:.1%}" for share in shares)

    def forecast(self) -> None:
        path, actual = self._city(150)
        old = self.afresh("forecast", path, folder=self.release(FIRST_RELEASE))
        show("150 x 150 x 365, the first release", old, self._coverage(actual))
        new = self.afresh("forecast", path)
        gain = f"{old.seconds / new.seconds:.1f} times as fast, in {new.gigabytes / old.gigabytes:.2f}"
        show("150 x 150 x 365, `dmfm forecast`", new, f"{gain} of the memory; {self._coverage(actual)}")

    def largest(self) -> None:
        path, actual = self._city(500)
        show("500 x 500 x 365, `dmfm forecast`", self.afresh("forecast", path), self._coverage(actual))

    def scorecard(self) -> None:
        """A second day's forecast, which has live scores too."""
        values, hours = simulated_counts(2000, 20), np.datetime64("2023-01-01T00") + np.arange(2000)
        (folder := self.scratch / "scored").joinpath("trips").mkdir(parents=True)
        (folder / "network.toml").write_text(STUDY)

        def network(days: int) -> Path:
            write_network(
                folder / f"trips/{days}.parquet",
                *(("2023-04-23", "2023-04-24", 9000) if days else ("2023-01-01", "2023-04-23", 10**6)),
                600,
            )
            return folder / "network.toml"

        def hourly(days: int) -> Path:
            np.savez(
                path := folder / "hourly.npz",
                values=values[: 1968 + 24 * days],
                times=hours[: 1968 + 24 * days],
            )
            return path

        studies = {
            "20 x 20 by the hour": hourly,
            "150 x 150 by the day": lambda days: self._city(150, DAYS + days)[0],
            "600 stations by the hour": network,
        }
        for label, study in studies.items():
            _, share = (contest("dmfm_scorecard", study(days), folder).seconds for days in range(2))
            print(f"| {label}: the scorecard adds {share:.1%} to `dmfm forecast` | | | |", flush=True)

    def table(self) -> None:
        """The default methods, in two parts: these two would take the whole table many minutes."""
        path, slow = self._city(83, 428)[0], ["MAR", "MARR"]
        rest = ",".join(name for name in METHODS if name not in slow)
        show("83 x 83 x 428, all but MAR and MARR", self.afresh("backtest", path, f"--methods={rest}"))
        few = self.afresh("backtest", path, f"--methods={','.join(slow)}", "--last=4")
        show("83 x 83 x 428, MAR and MARR at 4 of the 142 cutoffs", few)

    def backtests(self, metro: Path | None) -> None:
        """The slowest methods, each beside the last release. `metro` is a series of about 83 x 83."""
        metro = metro or self._city(83, 428)[0]
        for path, method, cutoffs in (
            (metro, "MAR", 2),
            (metro, "MARR", 2),
            (metro, "DMFMX", 8),
            (self.counts, "DMFMX", 250),
        ):
            arguments = ("backtest", path, f"--methods={method}", f"--last={cutoffs}")
            label = f"{method} on {path.stem}, {cutoffs} cutoffs"
            old = self.afresh(*arguments, folder=self.release(LAST_RELEASE))
            old_seconds, old_scores = self._backtest_step(path)
            show(f"{label}, the last release", old._replace(seconds=old_seconds))
            new = self.afresh(*arguments)
            seconds, scores = self._backtest_step(path)
            moved = (scores / old_scores - 1).abs().max()
            remark = f"{old_seconds / seconds:.1f} times as fast; the RMSE differs by {moved:.4%}"
            show(f"{label}, this version", new._replace(seconds=seconds), remark)

    def _backtest_step(self, series: Path) -> tuple[float, pd.Series]:
        folder = self.out / "reports" / series.stem
        seconds = json.loads((folder / "manifest.json").read_text())["timings"]["backtest"]
        return seconds, pd.read_csv(folder / "rmse.csv")["rmse"]

    def resume(self) -> None:
        arrays, path = np.load(self.counts), self.scratch / "growing.npz"
        for length, run in ((-1, self.afresh), (None, self.again)):
            np.savez(path, values=arrays["values"][:length], times=arrays["times"][:length])
            resumed = run("backtest", path, "--last=250")
        seconds, scores = self._backtest_step(path)
        whole = self.afresh("backtest", path, "--last=250")
        all_seconds, fresh_scores = self._backtest_step(path)
        show("19 x 19 x 750, the backtest step", whole._replace(seconds=all_seconds))
        moved = (scores / fresh_scores - 1).abs().max()
        remark = f"{seconds / all_seconds:.3f} of the whole; no RMSE differs by more than {moved:.4%}"
        show("The same after one more day", resumed._replace(seconds=seconds), remark)

    def sparse_resume(self) -> None:
        (folder := self.scratch / "growing").joinpath("trips").mkdir(parents=True)
        (study := folder / "city.toml").write_text(STUDY + "sparse = true\n")
        write_network(folder / "trips/first.parquet", "2023-01-01", "2023-04-23", 1_000_000, 600)
        self.afresh("backtest", study)
        write_network(folder / "trips/next.parquet", "2023-04-23", "2023-04-24", 9000, 600)
        resumed = self.again("backtest", study)._replace(seconds=self._backtest_step(study)[0])
        whole = self.afresh("backtest", study)._replace(seconds=self._backtest_step(study)[0])
        show("600 stations by the hour, the backtest step", whole)
        show("The same after one more day", resumed, f"{resumed.seconds / whole.seconds:.3f} of the whole")

    def frame(self) -> None:
        write_network(path := self.scratch / "frame.parquet", "2023-01-01", "2023-04-23", 450_000, 160)
        label, release = (
            "A frame of 450,000 trips among 160 stations to a forecast",
            self.release(LAST_RELEASE),
        )
        old = show(f"{label}, the last release", contest("dmfm_frame", path, release, repeats=3))
        new = contest("dmfm_frame", path, Path(__file__).parents[1], repeats=3)
        show(f"{label}, this version", new, f"{old.seconds / new.seconds:.1f} times as fast")

    def demo(self) -> None:
        plain = show("`dmfm backtest demo`", self.afresh("backtest", "demo"))
        for label in ("`dmfm run demo`, with Prefect's database still to be made", "`dmfm run demo`"):
            flow = self.afresh("run", "demo")
            show(label, flow, f"{flow.seconds / plain.seconds:.2f} times the backtest")
        idle, plain = self.again("run", "demo"), self.again("backtest", "demo")
        show("`dmfm backtest demo`, with nothing new", plain)
        show("`dmfm run demo`, with nothing new", idle, f"{idle.seconds / plain.seconds:.2f} times that")

    def csv(self) -> None:
        (study := self.scratch / "rides.toml").write_text(RIDES)
        for millions, stations, is_scattered in ((5, 400, False), (5, 800, True), (20, 400, False)):
            path = write_rides(self.scratch / "rides.csv", millions * 10**6, stations, is_scattered)
            label = f"{millions} million rides, {stations} stations, {path.stat().st_size / 1e9:.2f} GB"
            floor = show(f"{label}, DuckDB's read and group-by", contest("duckdb_csv", path, whole=True))
            ours = self.afresh("ingest", study)
            show(f"{label}, `dmfm ingest`", ours, f"{ours.seconds / floor.seconds:.2f} times DuckDB")
            init = measure("-m", "dmfm", "init", path, whole=True)
            show(f"{label}, `dmfm init`", init, f"{init.seconds / ours.seconds:.2f} times the ingest")
            path.unlink()

    def workbook(self) -> None:
        rides = write_rides(self.scratch / "rides.csv", RIDES_AT_ONCE)
        table = pd.read_csv(rides, nrows=200_000, usecols=range(8), parse_dates=["started_at", "ended_at"])
        table.to_excel(self.scratch / "rides.xlsx", index=False)
        (study := self.scratch / "book.toml").write_text(RIDES.replace(".csv", ".xlsx"))
        old = self.afresh("ingest", study, folder=self.release(LAST_RELEASE))
        show("A workbook of 200,000 rides in 8 columns, the last release", old)
        new = self.afresh("ingest", study)
        show("The same, `dmfm ingest`", new, f"{old.seconds / new.seconds:.1f} times as fast")

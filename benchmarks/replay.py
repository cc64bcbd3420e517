"""Feed real series to the checks a period at a time: as they were, and with a fault in every new delivery.

python benchmarks/replay.py FOLDER [NAME ...], with the league's files, od/ and networks/.
"""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import dmfm
from dmfm.checks.finding import holds
from dmfm.checks.registry import history_said
from dmfm.errors import Held
from dmfm.pipeline.run import Request
from dmfm.pipeline.seen import save_seen
from dmfm.pipeline.sequence import execute
from dmfm.publish.status import PublishedForecast, Status, read_status, write_status

STUDY = '[source]\nfiles = "in/*.parquet"\ntime = "t"\norigin = "a"\ndestination = "b"\n'
FORECAST = (
    "taxis",
    "chicago",
    "bart",
)  # the others are large, so their runs stop after the checks on the series
FAULTY_RUNS = 12
DAY = pd.Timedelta(days=1)


class Feed:
    """A study that gets new rows before each run. Without `forecasts`, runs stop after the series' checks."""

    def __init__(self, folder: Path, keys: str, forecasts: bool) -> None:
        self.folder, self.forecasts, self.files = folder, forecasts, 0
        (folder / "in").mkdir()
        (folder / "s.toml").write_text(STUDY + keys)

    def run(self, rows: pd.DataFrame) -> Status:
        """Deliver the rows in a file of their own, or added to the last file if there are many by now."""
        if self.files > FAULTY_RUNS:
            rows = pd.concat([pd.read_parquet(self.folder / f"in/{self.files:04}.parquet"), rows])
        else:
            self.files += 1
        rows.to_parquet(self.folder / f"in/{self.files:04}.parquet", index=False)
        request = Request(
            argument=str(self.folder / "s.toml"), data_dir=self.folder, reports_dir=self.folder / "out"
        )
        if self.forecasts:
            with suppress(Held):
                execute(replace(request, command="forecast"))
        else:
            self._check(request)
        return read_status(self.folder / "out/s")

    def _check(self, request: Request) -> None:
        run, dataset, *_ = execute(request)
        (last,) = dataset.labels(np.array([-1]))
        status = replace(
            read_status(run.report_folder), state="held", last_period=last, findings=dataset.findings
        )
        if not holds(dataset.findings):
            status = replace(status, state="published", forecast=PublishedForecast("", last, "", ""))
            status = replace(status, said=history_said(dataset, status))
            save_seen(run, dataset)
        write_status(status, run.report_folder)


def league(folder: Path, name: str) -> pd.DataFrame:
    arrays = np.load(folder / f"league/{name}.npz")
    rows = dmfm.Panel.from_array(arrays["values"], times=arrays["times"]).to_frame()
    return rows.set_axis(["t", "a", "b", "n"], axis=1).query("n > 0")


def bart(folder: Path) -> pd.DataFrame:
    rows = pd.read_parquet(folder / "od/bart_monthly.parquet").set_axis(["t", "a", "b", "n"], axis=1)
    return rows.assign(t=pd.to_datetime(rows.t))


def bengaluru(folder: Path) -> pd.DataFrame:
    rows = pd.read_parquet(folder / "od/bengaluru_metro_hourly.parquet").set_axis(
        ["t", "h", "a", "b", "n"], axis=1
    )
    return rows.assign(t=pd.to_datetime(rows.t) + pd.to_timedelta(rows.pop("h"), "h"))


def divvy(folder: Path, first: str) -> pd.DataFrame:
    rows = pd.read_parquet(folder / "networks/divvy.parquet", columns=["start", "origin", "destination"])
    return rows.set_axis(["t", "a", "b"], axis=1).query("t >= @first").astype({"a": str, "b": str})


COUNTS = 'count = "n"\n[series]\n'
HOURS, TAXIS = 'every = "hour"\n', COUNTS + 'days = "business"\nholidays = "US"\n'
TRUE_SERIES = {  # the rows, the study's keys, and the first and last delivery and their frequency
    "bart": (bart, COUNTS + 'every = "month"', "2003-01-01", "2005-01-01", "MS"),
    "bengaluru": (bengaluru, COUNTS + HOURS, "2025-08-06", "2025-08-19", "D"),
    "chicago": (
        lambda folder: league(folder, "chicago-2020"),
        COUNTS + 'holidays = "US"',
        "2020-03-01",
        "2020-07-01",
        "D",
    ),
    "taxis": (lambda folder: league(folder, "taxi-2017"), TAXIS, "2017-04-04", "2017-11-01", "B"),
    "divvy": (
        lambda folder: divvy(folder, "2018-11-01"),
        f'[series]\n{HOURS}holidays = "US"',
        "2019-01-02",
        "2020-01-01",
        "3D",
    ),
}


def deliveries(rows: pd.DataFrame, ends: pd.DatetimeIndex) -> Iterator[pd.DataFrame]:
    """Yield the rows before the first end, and then those up to each of the others."""
    return (
        part
        for _, part in rows[rows.t < ends[-1]].groupby(ends.searchsorted(rows.t[rows.t < ends[-1]], "right"))
    )


def replay(folder: Path, name: str) -> None:
    read, keys, first, last, frequency = TRUE_SERIES[name]
    with TemporaryDirectory() as scratch:
        feed = Feed(Path(scratch), keys, forecasts=name in FORECAST)
        statuses = list(map(feed.run, deliveries(read(folder), pd.date_range(first, last, freq=frequency))))
    found = Counter(each for status in statuses for each in {(f.severity, f.code) for f in status.findings})
    held = sum(status.state == "held" for status in statuses)
    warned = [s.last_period for s in statuses if s.findings]
    by_check = ", ".join(f"{code} {severity}s {runs}" for (severity, code), runs in sorted(found.items()))
    print(
        f"| {name} | {len(statuses)} runs | {held} held | {len(warned)} with findings | {by_check} |",
        flush=True,
    )
    for message in dict.fromkeys(str(each) for status in statuses for each in status.findings):
        print(f"    {message[:160]}", file=sys.stderr)


def rotated(rows: pd.DataFrame, places: list[str]) -> pd.DataFrame:
    moved = dict(zip(places, np.roll(places, len(places) // 3)))
    return rows.assign(a=rows.a.map(moved), b=rows.b.map(moved))


def one_huge_cell(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(n=rows.n.mask(np.arange(len(rows)) == len(rows) // 2, 999_999))


def faults(past: pd.DataFrame) -> dict[str, tuple[Callable[[pd.DataFrame], pd.DataFrame], str]]:
    """Return what each fault does to a day's rows, and the check that should name it."""
    places, last_day = sorted({*past.a, *past.b}), past[past.t >= past.t.max().normalize()]
    return {
        "ids renamed": (lambda rows: rows.assign(a="n" + rows.a, b="n" + rows.b), "unknown_places"),
        "half the destinations blank": (
            lambda rows: rows.assign(b=rows.b.mask(np.arange(len(rows)) % 2 == 0)),
            "blank_values",
        ),
        "most times blank": (
            lambda rows: rows.assign(t=rows.t.mask(np.arange(len(rows)) % 5 > 0)),
            "undated_rows",
        ),
        "sorted by place and cut off": (
            lambda rows: rows.sort_values("a")[: len(rows) * 3 // 5],
            "silent_places",
        ),
        "counts times ten": (lambda rows: rows.assign(n=10 * rows.n), "spike"),
        "one cell of 999999": (one_huge_cell, "spike"),
        "rows twice": (lambda rows: pd.concat([rows, rows]), "doubled_rows"),
        "a day copied": (
            lambda rows: last_day.assign(
                t=last_day.t + (rows.t.min().normalize() - last_day.t.min().normalize())
            ),
            "copied_period",
        ),
        "zeros": (lambda rows: rows.assign(n=0 * rows.n), "missing_rows"),
        "ends swapped": (lambda rows: rows.assign(a=rows.b, b=rows.a), "pattern"),
        "ids reassigned": (lambda rows: rotated(rows, places), "pattern"),
        "times in UTC": (lambda rows: rows.assign(t=rows.t + pd.Timedelta(hours=5)), "pattern"),
    }


def plant(name: str, rows: pd.DataFrame, keys: str, ends: pd.DatetimeIndex) -> None:
    """Print a letter for each faulty run: H if the fault's check holds it, w if it warns, or else a dot."""
    past, *days = deliveries(rows, ends)
    for fault, (spoil, code) in faults(past).items():
        if fault == "times in UTC" and HOURS not in keys:
            continue
        with TemporaryDirectory() as scratch:
            feed = Feed(Path(scratch), keys, forecasts=False)
            *earlier, latest = deliveries(
                past, pd.DatetimeIndex([ends[0] - 7 * DAY * week for week in range(6, -1, -1)])
            )
            for index, week in enumerate(earlier):
                week.to_parquet(feed.folder / f"in/0000-{index}.parquet", index=False)
            feed.run(latest)
            severities = [
                {f.severity for f in feed.run(spoil(day)).findings if f.code == code}
                for day in days[:FAULTY_RUNS]
            ]
        letters = ("H" if "hold" in found else "w" if found else "." for found in severities)
        print(f"| {name} | {fault} | {''.join(letters)} |", flush=True)


def main(folder: Path, names: list[str]) -> None:
    logging.getLogger("dmfm").disabled = True
    for name in (name for name in names if name in TRUE_SERIES):
        replay(folder, name)
    if "dense-faults" in names:
        plant(
            "taxis", league(folder, "taxi-2017"), TAXIS, pd.bdate_range("2017-09-12", periods=FAULTY_RUNS + 1)
        )
    if "sparse-faults" in names:
        keys = f'{COUNTS}{HOURS}holidays = "US"'
        plant(
            "divvy",
            divvy(folder, "2019-02-04").assign(n=1),
            keys,
            pd.date_range("2019-04-02", periods=FAULTY_RUNS + 1),
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or [*TRUE_SERIES, "dense-faults", "sparse-faults"])

"""Inputs for the benchmarks: real ones if given a folder, simulated ones otherwise."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from dmfm.pipeline.run import Request
from dmfm.pipeline.sequence import execute
from dmfm.series.panel import Panel
from dmfm.sources.listing import Access
from dmfm.study.files import load_study

RIDES_AT_ONCE = 500_000


def simulated_counts(length: int, size: int) -> np.ndarray:
    """Poisson counts around 5 x 5 persistent factors that weaken one after another, as real ones do."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(length, 5, 5)) * np.outer(*[0.7 ** np.arange(5)] * 2)
    for t in range(1, length):
        factors[t] += 0.7 * factors[t - 1]
    rows, columns = rng.normal(size=(2, size, 5))
    return np.array([rng.poisson(np.maximum(200 + 15 * rows @ f @ columns.T, 0)) for f in factors], float)


def taxi_counts(folder: str, scratch: Path, manhattan: bool = False) -> Panel:
    """The series of `nyc-taxi-daily` from a folder of its three files, for midtown or all 69 zones."""
    everywhere = load_study("nyc-taxi-daily").source.array.places
    overrides = {"series": {"places": everywhere if manhattan else None}}
    folders = {"data_dir": scratch, "reports_dir": scratch}
    request = Request(argument="nyc-taxi-daily", access=Access(folder), overrides=overrides, **folders)
    return execute(request).dataset.panel


def write_trips(folder: Path, rows: int = 2_000_000) -> Path:
    """36 monthly files with the four columns that `nyc-taxi` reads, compressed as the TLC's are."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    zones = np.array(load_study("nyc-taxi-daily").source.array.places, int)
    for month in np.arange("2015-01", "2018-01", dtype="M8[M]"):
        start, end = np.array([month, month + 1]).astype("M8[s]").astype(int)
        columns = {
            "tpep_pickup_datetime": rng.integers(start, end, rows).astype("M8[s]").astype("M8[us]"),
            "PULocationID": rng.choice(zones, rows),
            "DOLocationID": rng.choice(zones, rows),
            "total_amount": rng.integers(-1, 2000, rows) / 20,
        }
        path = folder / f"yellow_tripdata_{month}.parquet"
        pq.write_table(pa.table(columns), path, row_group_size=rows, compression="gzip", compression_level=1)
    return folder


def write_rides(path: Path, rows: int, stations: int = 400, is_scattered: bool = False) -> Path:
    """A year of bike rides as one CSV, in Citi Bike's thirteen columns.

    If they are scattered, every station is as busy as any other and the times have milliseconds.
    """
    rng = np.random.default_rng(0)
    names = pa.array([f"Station {i} Ave & {i * 7 % 190} St" for i in range(stations)])
    degrees = pa.array([f"{value:.8f}" for value in rng.uniform(40, 41, stations)])
    popularity = np.ones(stations) if is_scattered else 1 / np.arange(5, stations + 5)
    with path.open("wb") as file:
        for first in range(0, rows, RIDES_AT_ONCE):
            start, end = rng.choice(stations, (2, RIDES_AT_ONCE), p=popularity / popularity.sum())
            began = np.datetime64("2024-01-01") + rng.integers(365 * 86400, size=RIDES_AT_ONCE).astype(
                "m8[s]"
            )
            if is_scattered:
                began = began + rng.integers(1000, size=RIDES_AT_ONCE).astype("m8[ms]")
            columns = {
                "ride_id": np.arange(first, first + RIDES_AT_ONCE) + 10**12,
                "rideable_type": pa.repeat("classic_bike", RIDES_AT_ONCE),
                "started_at": began,
                "ended_at": began + np.timedelta64(600, "s"),
                "start_station_name": names.take(start),
                "start_station_id": start,
                "end_station_name": names.take(end),
                "end_station_id": end,
                **{
                    f"{side}_{axis}": degrees.take(at)
                    for side, at in (("start", start), ("end", end))
                    for axis in ("lat", "lng")
                },
                "member_casual": pa.repeat("member", RIDES_AT_ONCE),
            }
            csv.write_csv(
                pa.table(columns), file, csv.WriteOptions(include_header=not first, quoting_style="none")
            )
    return path


def station_ids(count: int) -> list[str]:
    return [f"{6000 + station}.{station % 13:02}" for station in range(count)]


def write_network(path: Path, first: str, stop: str, trips: int, stations: int) -> None:
    """Bike trips between two dates. Busy stations have more, and most trips end at a station nearby."""
    rng = np.random.default_rng(np.datetime64(first, "D").astype(int))
    hours = np.arange(first, stop, dtype="M8[h]")
    by_hour = 0.05 + np.exp(-(((hours.astype(int) % 24 - 14) / 5) ** 2))
    began = rng.choice(hours, trips, p=by_hour / by_hour.sum()) + rng.integers(3600, size=trips).astype(
        "m8[s]"
    )
    popularity = np.random.default_rng(0).gamma(1, size=stations)
    start, far = rng.choice(stations, (2, trips), p=popularity / popularity.sum())
    near = (start + rng.laplace(0, 30, trips).astype(int)) % stations
    labels = pa.array(station_ids(stations))
    columns = {
        "started_at": np.sort(began).astype("M8[us]"),
        "seconds": rng.gamma(2, 400, trips).astype(int),
        "start_station_id": labels.take(start),
        "end_station_id": labels.take(np.where(rng.random(trips) < 0.7, near, far)),
    }
    pq.write_table(pa.table(columns), path)

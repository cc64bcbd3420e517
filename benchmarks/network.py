"""A large sparse network by the hour: `dmfm forecast` beside DuckDB's group-by of the same files."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from inputs import station_ids, write_network
from measuring import Measure, contest, measure, show

STUDY = """[source]
files = "trips/*.parquet"
time = "started_at"
duration = "seconds"
origin = "start_station_id"
destination = "end_station_id"
[series]
every = "hour"
"""
SUMS = """[sums.mornings]
origins = "districts.csv"
destinations = "districts.csv"
every = "day"
hours = [7, 10]
[sums.districts]
origins = "districts.csv"
destinations = "all"
[sums.stations]
destinations = "all"
every = "day"
[sums.day]
origins = "all"
destinations = "all"
every = "all"
[sums.revenue]
routes = "fares.csv"
"""
SIZES = ((2200, 40_000_000), (2200, 4_000_000), (4400, 4_000_000))  # stations, and trips in a year


def write_year(folder: Path, stations: int, trips: int) -> None:
    (folder / "trips").mkdir(parents=True)
    (folder / "city.toml").write_text(STUDY)
    for month in np.arange("2023-01", "2024-01", dtype="M8[M]"):
        write_network(folder / f"trips/{month}.parquet", str(month), str(month + 1), trips // 12, stations)


def network(scratch: Path) -> None:
    for stations, trips in SIZES:
        folder, label = scratch / f"{stations}-{trips}", f"{stations:,} stations, {trips:,} trips"
        write_year(folder, stations, trips)
        bare = show(f"{label}, DuckDB's group-by", contest("duckdb_routes", folder / "trips", repeats=3))
        for run in ("the first", "a day later"):
            ours = measure("-m", "dmfm", "forecast", "city.toml", whole=True, folder=folder)
            show(
                f"{label}, `dmfm forecast`, {run}",
                ours,
                f"{ours.seconds / bare.seconds:.1f} times the group-by",
            )
            write_network(
                folder / "trips/2024-01-01.parquet", "2024-01-01", "2024-01-02", trips // 365, stations
            )


def sums(scratch: Path) -> None:
    """What five named sums add to a forecast, and what an export costs beside it."""
    write_year(folder := scratch / "sums", 2200, 4_000_000)
    stations = station_ids(2200)
    pd.DataFrame({"place": stations, "group": np.arange(2200) // 110}).to_csv(
        folder / "districts.csv", index=False
    )
    ends = np.random.default_rng(0).choice(stations, (2, 5000))
    fares = pd.DataFrame(
        {"origin": ends[0], "destination": ends[1], "group": np.arange(5000) % 10, "weight": 2.5}
    )
    fares.to_csv(folder / "fares.csv", index=False)

    def command(*arguments: str) -> Measure:
        return measure("-m", "dmfm", arguments[0], "city.toml", *arguments[1:], whole=True, folder=folder)

    def forecast(keys: str) -> Measure:
        (folder / "city.toml").write_text(STUDY + keys)
        for made in ("data", "reports"):
            shutil.rmtree(folder / made, ignore_errors=True)
        return command("forecast")

    plain, summed = show("2,200 stations, `dmfm forecast`", forecast("")), forecast(SUMS)
    show(
        "With five sums",
        summed,
        f"{summed.seconds / plain.seconds:.2f} times the time, "
        f"{summed.gigabytes / plain.gigabytes:.2f} the memory",
    )
    for file in ("mornings.xlsx", "mornings.csv", "stations.csv"):
        export = command("export", f"--sum={Path(file).stem}", "-o", file)
        show(f"`dmfm export` to {file}", export, f"{export.seconds / plain.seconds:.2f} of the forecast")

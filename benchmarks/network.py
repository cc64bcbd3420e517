"""A large sparse network by the hour: `dmfm forecast` beside DuckDB's group-by of the same files."""

from pathlib import Path

import numpy as np
from inputs import write_network
from measuring import contest, measure, show

STUDY = """[source]
files = "trips/*.parquet"
time = "started_at"
duration = "seconds"
origin = "start_station_id"
destination = "end_station_id"
[series]
every = "hour"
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

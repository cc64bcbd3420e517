"""Replay Divvy from half-full docks: are the chances of running empty right, and does `target` help?

python benchmarks/stock.py FOLDER, with networks/divvy.parquet and networks/divvy_stations.csv.
"""

import contextlib
import io
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from dmfm.cli import main

DAYS, HISTORY, STATIONS = pd.date_range("2019-07-08", periods=14), pd.Timedelta(weeks=8), 200
STUDY = """[source]
files = "trips.parquet"
time = "start"
duration = "seconds"
origin = "origin"
destination = "destination"
[series]
every = "hour"
holidays = "US"
sparse = true
[stock]
file = "docks.csv"
"""


def moves_of(trips: pd.DataFrame) -> pd.DataFrame:
    leaving = pd.DataFrame({"time": trips.start, "place": trips.origin, "change": -1})
    arrival = trips.start + pd.to_timedelta(trips.seconds, "s")
    return pd.concat(
        [leaving, pd.DataFrame({"time": arrival, "place": trips.destination, "change": 1})]
    ).sort_values("time")


def turned_away(changes: pd.Series, count: int, capacity: int) -> int:
    riders = 0
    for change in changes:
        is_served = 0 <= count + change <= capacity
        count, riders = count + change * is_served, riders + (not is_served)
    return riders


def outcomes(stock: pd.DataFrame, moves: pd.DataFrame) -> pd.DataFrame:
    """Follow each station through one day's moves, trip by trip."""
    by_place, rows = dict(list(moves.groupby("place").change)), []
    for station in stock.rename(columns={"count": "half"}).itertuples():
        changes = by_place.get(station.place, pd.Series([0]))
        lost = {
            start: turned_away(changes, getattr(station, start), station.capacity)
            for start in ("half", "target")
        }
        rows.append({"chance": station.empty_chance, "did": changes.cumsum().min() <= -station.half, **lost})
    return pd.DataFrame(rows)


def replay(data: Path) -> pd.DataFrame:
    trips = pd.read_parquet(data / "networks/divvy.parquet").astype({"origin": int, "destination": int})
    trips = trips[trips.start.between(DAYS[0] - HISTORY, DAYS[-1] + pd.Timedelta(days=1))]
    busiest = trips.origin[trips.start < DAYS[0]].value_counts().index[:STATIONS]
    trips, days = trips[trips.origin.isin(busiest) & trips.destination.isin(busiest)], []
    docks = (
        pd.read_csv(data / "networks/divvy_stations.csv", index_col="ID")["Total Docks"]
        .reindex(busiest)
        .dropna()
    )
    moves = moves_of(trips)
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("s.toml").write_text(STUDY)
        pd.DataFrame({"capacity": docks, "count": docks // 2}).rename_axis("place").to_csv("docks.csv")
        for day in DAYS:
            trips[trips.start < day].to_parquet("trips.parquet")
            with contextlib.redirect_stdout(io.StringIO()):
                assert main(["forecast", "s.toml"]) == 0
            days.append(outcomes(pd.read_csv("reports/s/stock.csv"), moves[moves.time.dt.floor("D") == day]))
    return pd.concat(days)


if __name__ == "__main__":
    rows = replay(Path(sys.argv[1]).resolve())
    fifths = rows.groupby(pd.cut(rows.chance, np.linspace(0, 1, 6), include_lowest=True))
    print(fifths[["chance", "did"]].mean().round(3).assign(station_days=fifths.size()).to_string())
    print(
        f"Riders turned away: {rows.half.sum():,} from half full, and {rows.target.sum():,} from the target"
    )

"""DMFMX on whole networks by the hour, over the best rival's scores in sparse_league.csv.

python benchmarks/sparse_league.py FOLDER, with networks/divvy.parquet and tlc/green_tripdata_2023-0*.parquet.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import dmfm

HORIZON, SOON = 24, 3  # hours
CUTOFFS, APART = 24, 13  # so that each hour of the day is a cutoff once
BUSY = 70  # departures in the last week, from which a place's balance is scored
GREEN = {"lpep_pickup_datetime": "start", "PULocationID": "origin", "DOLocationID": "destination"}


def panel_of(folder: Path, network) -> dmfm.Panel:
    """Return the network's trips, among the places that have any before the first cutoff."""
    if network.name == "green":
        files = sorted(folder.glob("tlc/green_tripdata_2023-0*.parquet"))
        trips = pd.concat(map(pd.read_parquet, files)).rename(columns=GREEN)
    else:
        trips = pd.read_parquet(folder / "networks/divvy.parquet")
    trips = trips[trips.start.between(network.first, network.stop, "left")]
    if not np.isnan(network.busiest):
        busiest = trips.origin.iloc[: len(trips) // 2].value_counts().index[: int(network.busiest)]
        trips = trips[trips.origin.isin(busiest) & trips.destination.isin(busiest)]
    early = trips[
        trips.start < pd.Timestamp(network.stop) - pd.Timedelta(hours=HORIZON + APART * (CUTOFFS - 1))
    ]
    places = sorted({*early.origin, *early.destination})
    trips = trips[trips.origin.isin(places) & trips.destination.isin(places)].assign(n=1)
    both_axes = pd.DataFrame(
        {"start": pd.Timestamp(network.first), "origin": places, "destination": places, "n": 0}
    )
    with warnings.catch_warnings(action="ignore", category=dmfm.DataWarning):
        rows = pd.concat([trips[list(both_axes)], both_axes])
        return dmfm.Panel.from_frame(
            rows, time="start", origin="origin", destination="destination", count="n", every="hour"
        )


def scores(panel: dmfm.Panel) -> dict[str, float]:
    squares, deviance, trips, inside = [], 0.0, 0.0, []
    for cutoff in len(panel.values) - HORIZON - APART * np.arange(CUTOFFS):
        past = replace(panel, values=panel.values[:cutoff], times=panel.times[:cutoff])
        forecast = dmfm.DMFMX().fit(past, holidays="US").forecast(HORIZON)
        mean, actual = forecast.mean, np.asarray(panel.values[cutoff : cutoff + HORIZON])
        counts = actual[actual > 0]
        deviance += 2 * (counts @ np.log(counts / np.maximum(mean[actual > 0], 1e-9)) + (mean - actual).sum())
        trips += counts.sum()
        squares.append(np.mean((mean - actual).sum(axis=2) ** 2, axis=1))
        last, balance = forecast.places(80)[-len(panel.origins) :], actual.sum((0, 1)) - actual.sum((0, 2))
        is_inside = (last["balance-lo-80"] <= balance) & (balance <= last["balance-hi-80"])
        inside.extend(is_inside[past.values[-7 * HORIZON :].sum(axis=(0, 2)) >= BUSY])
    soon, day = (np.sqrt(np.mean(squares, axis=0)[:steps].mean()) for steps in (SOON, HORIZON))
    return {"soon": soon, "day": day, "routes": deviance / trips, "balance": np.mean(inside)}


if __name__ == "__main__":
    print("| network | places | soon | ratio | day | ratio | routes | ratio | balance inside |")
    for network in pd.read_csv(Path(__file__).with_suffix(".csv")).itertuples():
        own = scores(panel := panel_of(Path(sys.argv[1]), network))
        cells = (
            f"{own[key]:.3f} | {own[key] / getattr(network, key):.3f}" for key in ("soon", "day", "routes")
        )
        print(
            f"| `{network.name}` | {len(panel.origins)} | {' | '.join(cells)} | {own['balance']:.0%} |",
            flush=True,
        )

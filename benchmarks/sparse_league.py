"""DMFMX on whole networks by the hour, over the better of two rivals. `league.py networks` runs it.

The data's folder needs networks/divvy.parquet and tlc/green_tripdata_2023-0*.parquet.
"""

import argparse
import subprocess
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import dmfm

HORIZON, SOON = 24, 3  # hours
CUTOFFS, APART = 24, 13  # so that each hour of the day is a cutoff once
BUSY = 70  # departures in the last week, from which a place's balance is scored
PRIOR_TRIPS, LEAST_DEPARTURES = 40, 0.005  # in the rivals' shares, and in their forecasts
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


def cutoffs_of(panel: dmfm.Panel) -> np.ndarray:
    return len(panel.times) - HORIZON - APART * np.arange(CUTOFFS)


def scores(panel: dmfm.Panel, means: Iterable[np.ndarray]) -> dict[str, float]:
    """Score the (24, origins, destinations) forecast from each cutoff."""
    squares, deviance, trips = [], 0.0, 0.0
    for cutoff, mean in zip(cutoffs_of(panel), means):
        actual = panel.counts[cutoff : cutoff + HORIZON].dense()
        counts = actual[actual > 0]
        deviance += 2 * (counts @ np.log(counts / np.maximum(mean[actual > 0], 1e-9)) + (mean - actual).sum())
        trips += counts.sum()
        squares.append(np.mean((mean - actual).sum(axis=2) ** 2, axis=1))
    soon, day = (np.sqrt(np.mean(squares, axis=0)[:steps].mean()) for steps in (SOON, HORIZON))
    return {"soon": soon, "day": day, "routes": deviance / trips}


def by_dmfmx(panel: dmfm.Panel, inside: list[bool]) -> Iterator[np.ndarray]:
    """Yield the forecasts, and add to `inside` whether each busy place's balance was in its interval."""
    for cutoff in cutoffs_of(panel):
        past = replace(panel, values=panel.counts[:cutoff], times=panel.times[:cutoff])
        forecast, actual = (
            dmfm.DMFMX().fit(past, holidays="US").forecast(HORIZON),
            panel.counts[cutoff:][:HORIZON],
        )
        last, balance = (
            forecast.places(80)[-len(panel.origins) :],
            actual.total((0, 1)) - actual.total((0, 2)),
        )
        is_inside = (last["balance-lo-80"] <= balance) & (balance <= last["balance-hi-80"])
        inside.extend(is_inside[past.counts[-7 * HORIZON :].total((0, 2)) >= BUSY])
        yield forecast.mean


def spread(panel: dmfm.Panel, departures: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a rival's departures by route: by eight weeks' shares, shrunk toward those of the network."""
    for cutoff, leaving in zip(cutoffs_of(panel), departures):
        trips = panel.counts[:cutoff][-8 * 7 * HORIZON :].total(0)
        trips += PRIOR_TRIPS * (trips.sum(axis=0) + 0.5) / (trips.sum(axis=0) + 0.5).sum()
        yield np.maximum(leaving, LEAST_DEPARTURES)[..., None] * trips / trips.sum(axis=1, keepdims=True)


def rivals(panel: dmfm.Panel, python: str) -> pd.DataFrame:
    with TemporaryDirectory() as scratch:
        given, made = Path(scratch, "given.npz"), Path(scratch, "made.npz")
        np.savez(given, departures=panel.counts.departures, times=panel.times, cutoffs=cutoffs_of(panel))
        subprocess.run([python, Path(__file__).with_name("station_rivals.py"), given, made], check=True)
        return pd.DataFrame(
            {name: scores(panel, spread(panel, each)) for name, each in np.load(made).items()}
        )


def networks(options: argparse.Namespace) -> None:
    print("| network | places | soon | ratio | day | ratio | routes | ratio | balance inside |")
    for network in pd.read_csv(Path(__file__).with_suffix(".csv")).itertuples():
        panel, inside = panel_of(options.data, network), []
        own = pd.Series(scores(panel, by_dmfmx(panel, inside)))
        ratios = own / rivals(panel, options.rivals).min(axis=1) if options.rivals else own * np.nan
        cells = " | ".join(f"{own[key]:.3f} | {ratios[key]:.3f}" for key in own.index)
        print(f"| `{network.name}` | {len(panel.origins)} | {cells} | {np.mean(inside):.0%} |", flush=True)

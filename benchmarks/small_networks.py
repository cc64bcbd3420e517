"""Day-ahead totals on small cuts of Divvy, where a period has few trips: DMFMX beside a four-week mean."""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import dmfm

FIRST, STOP, TESTED_DAYS = "2019-05-06", "2019-08-05", 28
STATIONS, PERIODS = (3, 6, 20), {"hour": 24, "15min": 96}


def among_the_busiest(trips: pd.DataFrame, stations: int, every: str) -> dmfm.Panel:
    """The stations are chosen before the days that are tested."""
    earlier = trips[trips.start < pd.Timestamp(STOP) - pd.Timedelta(days=TESTED_DAYS)]
    busiest = earlier.origin.value_counts().index[:stations]
    cut = trips[trips.origin.isin(busiest) & trips.destination.isin(busiest)]
    with warnings.catch_warnings(action="ignore", category=dmfm.DataWarning):
        return dmfm.Panel.from_frame(
            cut, time="start", origin="origin", destination="destination", every=every
        )


def day_totals(panel: dmfm.Panel, per_day: int) -> pd.DataFrame:
    days = panel.times.astype("M8[D]")
    actual = pd.Series(panel.values.sum(axis=(1, 2))).groupby(days).sum()
    cutoffs = np.searchsorted(days, np.unique(days)[-TESTED_DAYS:])
    fits = (dmfm.DMFMX().fit(panel.values[:at], times=panel.times[:at], holidays="US") for at in cutoffs)
    four_weeks = sum(actual.shift(7 * weeks) for weeks in range(1, 5)) / 4
    table = pd.DataFrame({"actual": actual, "mean": four_weeks})[-TESTED_DAYS:]
    return table.assign(DMFMX=[fit.forecast(per_day).mean.sum() for fit in fits])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that has networks/divvy.parquet")
    trips = pd.read_parquet(parser.parse_args().data / "networks/divvy.parquet")
    trips = trips[trips.start.between(FIRST, STOP, inclusive="left")]
    print("| stations | period | trips a day | DMFMX's sum | the four-week mean's | RMSE over the mean's |")
    print("|--:|---|--:|--:|--:|--:|")
    for stations, (every, per_day) in product(STATIONS, PERIODS.items()):
        table = day_totals(among_the_busiest(trips, stations, every), per_day)
        bias, rmse = (
            table.sum() / table.actual.sum() - 1,
            (table.sub(table.actual, axis=0) ** 2).mean() ** 0.5,
        )
        figures = f"{bias['DMFMX']:+.1%} | {bias['mean']:+.1%} | {rmse['DMFMX'] / rmse['mean']:.2f}"
        print(f"| {stations} | {every} | {table.actual.mean():,.0f} | {figures} |", flush=True)

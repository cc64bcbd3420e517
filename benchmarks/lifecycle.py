"""DMFMX at the awkward moments of a network's life, against a seasonal mean.

Each series of the league is cut at random, altered as the moment requires, and fitted afresh. A ratio is
DMFMX's RMSE over that of the mean of the last four like periods since a place opened.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import dmfm
from dmfm.runtime.parallel import on_processes, one_blas_thread

CUTS = 4  # of each series, for each moment
LIKE_PERIODS = 4
LONGEST_HISTORY = 1500
AGES = (3, 22)  # of an opening or closing, in days or longer periods
FIRST_YEAR = (365, 372)  # days


class Cut(NamedTuple):
    """A series, which a moment may alter, and the stretch of it that is fitted."""

    y: np.ndarray
    start: int
    cutoff: int
    age: int  # periods since the moment
    per_day: int
    routes: np.ndarray  # a mask of the routes of two places

    @property
    def since(self) -> int:
        return self.cutoff - self.age


class Case(NamedTuple):
    start: int
    opened: int  # the first period that the seasonal mean uses
    scored: np.ndarray | slice = slice(None)
    closed: np.ndarray | bool = False


def young(cut: Cut) -> Case:
    start = cut.cutoff - max(cut.age, 8)
    return Case(start, start)


def late_start(cut: Cut) -> Case:
    cut.y[: cut.since] = 0
    return Case(cut.start, cut.since)


def opening(cut: Cut) -> Case:
    cut.y[: cut.since, cut.routes] = 0
    return Case(cut.start, cut.since, scored=cut.routes)


def closing(cut: Cut) -> Case:
    cut.y[cut.since :, cut.routes] = 0
    return Case(cut.start, cut.start, closed=cut.routes)


def day_off(cut: Cut) -> Case:
    cut.y[cut.cutoff - cut.per_day : cut.cutoff] = 0
    return Case(cut.start, cut.start)


def settled(cut: Cut) -> Case:
    return Case(cut.start, cut.start)


def seasonal_mean(y: np.ndarray, slots: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Forecast each wanted slot by its latest periods, or by the latest of any slot if it has none."""
    like = (y[slots == slot] if slot in slots else y for slot in wanted)
    return np.array([periods[-LIKE_PERIODS:].mean(axis=0) for periods in like])


def ratio(history: dmfm.History, horizon: int, moment: Callable[[Cut], Case], seed: list[int]) -> float:
    rng, times, period = np.random.default_rng(seed), history.times, history.calendar.period
    assert times is not None
    length, per_day = len(times), horizon if period.is_intraday else 1
    cutoff = int(rng.integers(length // 2, length - horizon))
    start, age = max(0, cutoff - LONGEST_HISTORY), min(per_day * int(rng.integers(*AGES)), cutoff // 2)
    if moment is settled:  # but only just: on a year of history, or else on all that there is
        start = int(np.searchsorted(times, times[cutoff] - np.timedelta64(rng.integers(*FIRST_YEAR), "D")))
    is_chosen = rng.permutation(history.values.shape[1]) < 2
    cut = Cut(history.values.copy(), start, cutoff, age, per_day, is_chosen[:, None] | is_chosen)
    case, slots = moment(cut), period.slots(times)
    fitted, known = slice(case.start, cutoff), slice(case.opened, cutoff)
    ahead = slice(cutoff, cutoff + horizon)
    with one_blas_thread():
        fit = dmfm.DMFMX().estimate(dmfm.History(cut.y[fitted], times[fitted], history.calendar))
        own = fit.forecast(horizon).mean
    plain = np.where(case.closed, 0, seasonal_mean(cut.y[known], slots[known], slots[ahead]))
    own_error, plain_error = (np.mean((each - cut.y[ahead])[:, case.scored] ** 2) for each in (own, plain))
    return float(np.sqrt(own_error / plain_error))


MOMENTS = {
    "young": young,
    "late start": late_start,
    "opening": opening,
    "closing": closing,
    "day off": day_off,
    "first year": settled,
}


def ratios(folder: Path, seed: int) -> pd.DataFrame:
    names, jobs = [], []
    for entry in pd.read_csv(Path(__file__).with_name("league.csv")).itertuples():
        arrays = np.load(folder / f"league/{entry.series}.npz")
        history = dmfm.History.of(arrays["values"], arrays["times"], entry.holidays)
        for name in [*MOMENTS] * CUTS:
            names.append(name)
            jobs.append((history, entry.far_step, MOMENTS[name], [seed, len(jobs)]))
    found = on_processes(lambda index: ratio(*jobs[index]), range(len(jobs)))
    return pd.DataFrame({"moment": names, "ratio": list(found)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with league/")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    by_moment = ratios(options.data, options.seed).groupby("moment", sort=False)["ratio"]
    summary = {"mean": lambda r: np.exp(np.log(r).mean()), "over 2": lambda r: (r > 2).sum(), "worst": "max"}
    print(by_moment.agg(cases="size", **summary).round(2).to_string())

"""What each constant of DMFMX is worth: how the errors change when it is halved, and when it is doubled.

The cases are the league's series, whole, cut to their first weeks or years, and with outages. One that
changes no error by more than NOTHING is named at the end. Drop it, unless it is for a case not here.
"""

import argparse
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import dmfm
from dmfm.models.dmfmx.constants import Constants
from dmfm.series.history import cycle_of, periods_a_day

NOTHING = 1e-4
BUSIEST = 8  # places on each side, which keeps the sweep to minutes
CUTOFFS, YOUNG_CYCLES = 40, 2.2


class Case(NamedTuple):
    history: dmfm.History
    first_cutoff: int
    horizon: int


def cases(data: Path) -> list[Case]:
    found = []
    for entry in pd.read_csv(Path(__file__).with_name("league.csv")).itertuples():
        arrays = np.load(data / f"league/{entry.series}.npz")
        y = arrays["values"]
        origins, destinations = (np.argsort(-y.sum(axis=(0, other)))[:BUSIEST] for other in (2, 1))
        history = dmfm.History.of(y[:, origins][:, :, destinations], arrays["times"], entry.holidays)
        young = int(YOUNG_CYCLES * cycle_of(history))
        found += [
            Case(history, len(y) - entry.last, entry.far_step),
            Case(history, young, 2 * entry.far_step),
        ]
        found.append(Case(with_outages(history, len(y) - entry.last), len(y) - entry.last, entry.far_step))
    return found


def with_outages(history: dmfm.History, first: int) -> dmfm.History:
    """Shut the least busy place for four days from the first cutoff, and the whole network a little later."""
    y, day = history.values.copy(), periods_a_day(history)
    y[first - day : first + 3 * day, -1] = y[first + CUTOFFS // 2 :][: 10 * day] = 0
    return replace(history, values=y)


def rmse(constants: Constants, case: Case) -> float:
    """Fit once, and score all the steps from the cutoffs that follow."""
    history, first, horizon = case
    fit = dmfm.DMFMX(constants=constants).estimate(history.window(0, first))
    cutoffs = range(first, min(first + CUTOFFS, len(history.values) - horizon))
    actual = np.array([history.values[cutoff : cutoff + horizon] for cutoff in cutoffs])
    return float(np.sqrt(np.mean((fit.forecast_from(history, cutoffs, horizon) - actual) ** 2)))


def scaled(value: Any, factor: float) -> Any:
    """Multiply a constant. A share stays below one, and a whole number stays whole."""
    if isinstance(value, tuple):
        return tuple(each if each == 1 else scaled(float(each), factor) for each in value)
    if isinstance(value, int):
        return max(1, round(value * factor))
    return min(value * factor, (1 + value) / 2) if 0 < value < 1 else value * factor


def sweep(data: Path, names: list[str]) -> None:
    series, usual, idle = cases(data), Constants(), []
    base = np.array([rmse(usual, case) for case in series])
    print("| constant | halved | doubled | largest change |\n| :-- | --: | --: | --: |")
    for name in names:
        tried = (replace(usual, **{name: scaled(getattr(usual, name), factor)}) for factor in (0.5, 2))
        ratios = np.array([list(map(partial(rmse, constants), series)) for constants in tried]) / base
        halved, doubled = np.exp(np.log(ratios).mean(axis=1))
        print(f"| {name} | {halved:.4f} | {doubled:.4f} | {np.abs(ratios - 1).max():.3%} |", flush=True)
        idle += [name] if np.abs(ratios - 1).max() < NOTHING else []
    print("Without effect:", ", ".join(idle) or "none")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that has league/")
    parser.add_argument("names", nargs="*", help="the constants to sweep; by default all")
    options = parser.parse_args()
    sweep(options.data, options.names or [each.name for each in fields(Constants)])

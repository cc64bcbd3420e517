"""DMFMX against its rivals on ten real series, and on two published tables. `make league` runs it.

league.csv has each series' test span, and the lowest RMSEs that any rival is on record with. DMFMX is held to
the lower of that record and this run's rivals.
"""

import argparse
import json
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dmfm
from dmfm.estimation.totals import totals
from dmfm.evaluation.ahead import forecast_ahead
from dmfm.evaluation.settings import Settings
from dmfm.models.protocol import LEVELS
from dmfm.runtime.parallel import on_processes

HERE = Path(__file__).parent
OUR_RIVALS = ["SeasonalNaive", "MFMLSE", "VFV"]
ISSUES = 12  # forecasts from each test span, whose totals are checked


def rmse(forecasts: np.ndarray, actual: np.ndarray, step: int) -> float:
    """`forecasts` is (cutoffs, horizon, *cells), and `actual` has the period that follows each cutoff."""
    return float(np.sqrt(np.mean((forecasts[: len(actual) - step + 1, step - 1] - actual[step - 1 :]) ** 2)))


def coverage(result: dmfm.Backtest, level: int, step: int) -> float:
    actual = result.actual[step - 1 :]
    lower, upper = (bound[: len(actual), step - 1] for bound in result.interval("DMFMX", level))
    return 100 * float(np.mean((lower <= actual) & (actual <= upper)))


def contest(entry: Any, path: Path, rivals_python: str | None) -> dict[str, float]:
    arrays, steps = np.load(path), (1, entry.far_step)
    y, calendar = arrays["values"], {"times": arrays["times"], "holidays": entry.holidays}
    methods = ["DMFMX", *(OUR_RIVALS if rivals_python else [])]
    result = dmfm.backtest(
        y, methods, entry.last, horizon=entry.far_step, refit_every=entry.refit_every, **calendar
    )
    paths = result.forecasts | {"last value": y[-entry.last - 1 : -1, None].repeat(entry.far_step, axis=1)}
    scores = {name: [rmse(path, result.actual, step) for step in steps] for name, path in paths.items()}
    if rivals_python:
        command = [rivals_python, HERE / "rivals.py", path, entry.last, entry.far_step, entry.holidays]
        scores |= json.loads(subprocess.check_output(list(map(str, command))))
    table = pd.DataFrame(scores | {"record": [entry.record_near, entry.record_far]}, list(steps), dtype=float)
    print(f"{entry.series}\n{table.to_string(float_format='{:.5g}'.format)}\n", flush=True)
    near, far = table["DMFMX"] / table.drop(columns="DMFMX").min(axis=1)
    covered = {
        f"{level}% {name}": coverage(result, level, step)
        for level in LEVELS
        for name, step in zip(("near", "far"), steps)
    }
    return {"near": near, "far": far, **covered}


def totals_covered(entry: Any, path: Path) -> np.ndarray:
    """(levels, totals): the share of coming periods that the published intervals held, over all steps."""
    arrays, settings = np.load(path), Settings(methods=["DMFMX"], horizon=entry.far_step)
    history = dmfm.History.of(arrays["values"], arrays["times"], entry.holidays, None)

    def held(cutoff: int) -> np.ndarray:
        forecast = forecast_ahead(history.window(0, cutoff), settings)
        actual = totals(history.values[cutoff : cutoff + entry.far_step])
        return np.mean((forecast.totals_lower <= actual) & (actual <= forecast.totals_upper), axis=1)

    cutoffs = len(history.values) - np.linspace(entry.far_step, entry.last, ISSUES).astype(int)
    return np.mean(list(on_processes(held, cutoffs.tolist())), axis=0)


def league(options: argparse.Namespace) -> None:
    entries = pd.read_csv(HERE / "league.csv").itertuples()
    table = pd.DataFrame(
        {e.series: contest(e, options.data / f"league/{e.series}.npz", options.rivals) for e in entries}
    ).T
    print(table.round(3).to_string())
    print("Geometric means:", np.exp(np.log(table[["near", "far"]]).mean()).round(3).to_dict())


def intervals(options: argparse.Namespace) -> None:
    shares = [
        totals_covered(e, options.data / f"league/{e.series}.npz")
        for e in pd.read_csv(HERE / "league.csv").itertuples()
    ]
    for name, part in {"the network": slice(1), "origins and destinations": slice(1, None)}.items():
        pooled = np.mean([share[:, part].mean(axis=1) for share in shares], axis=0)
        print(f"Totals of {name}: {LEVELS} cover {(100 * pooled).round(1)}")


def published(options: argparse.Namespace) -> None:
    metro = np.load(options.data / "published/hangzhou.npz")
    weekdays = np.is_busday(metro["times"].astype("M8[D]"))
    y, times = metro["values"][weekdays], metro["times"][weekdays]
    result = dmfm.backtest(y, ["DMFMX"], 180, horizon=3, refit_every=36, times=times, holidays="CN")
    print("Hangzhou:", [round(rmse(result.forecasts["DMFMX"], result.actual, step), 2) for step in (1, 2, 3)])

    taxis = np.load(options.data / "published/taxi-2018.npz")
    result = dmfm.backtest(
        taxis["values"], ["DMFMX"], 168, horizon=6, refit_every=24, times=taxis["times"], holidays="US"
    )
    for block in (2, 4, 6):
        errors = np.concatenate(result.forecasts["DMFMX"][::block, :block]) - result.actual
        print(f"Taxis in blocks of {block}: {np.sqrt(np.mean(errors[result.actual > 0] ** 2)):.2f}")


def weather(options: argparse.Namespace) -> None:
    taxis = np.load(options.data / "league/taxi-2017.npz")
    table = pd.read_csv(options.data / "weather/central_park.csv", index_col="DATE", parse_dates=True)
    known = {"times": taxis["times"], "holidays": "US", "regressors": table.reindex(taxis["times"])}
    scores = dmfm.backtest(taxis["values"], ["DMFMX", "MFMLSE"], 250, refit_every=5, **known).scores[
        "rmse_counts"
    ]
    print(f"With the weather: {scores['DMFMX']:.2f}, or {scores['DMFMX'] / scores['MFMLSE']:.3f} of MFMLSE")


SECTIONS = {section.__name__: section for section in (league, intervals, published, weather)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with league/, published/ and weather/")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--rivals", metavar="PYTHON", help="of the rivals' environment; without it, the record"
    )
    arguments = parser.parse_args()
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](arguments)

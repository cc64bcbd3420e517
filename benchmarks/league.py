"""DMFMX against its rivals on real series. `make league` runs it, and league.csv has each test span.

That also has the lowest RMSEs on record for any version of these rivals. With no folder of data, this runs
on the two series that the built-in studies download.
"""

import argparse
import json
import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from questions import Questions, by_dmfmx, by_spreadsheet
from sparse_league import networks

import dmfm
from dmfm.evaluation.ahead import forecast_ahead
from dmfm.forecast.calibration import LEVELS
from dmfm.forecast.tables import ForecastTables
from dmfm.models.selection import Settings
from dmfm.runtime.parallel import on_processes
from dmfm.series.routes import totals_of

HERE = Path(__file__).parent
OUR_RIVALS = ["SeasonalNaive", "MFMLSE", "VFV"]
BUILT_IN = {"taxi-2017": "nyc-taxi-daily", "chicago-mornings": "chicago-mornings"}
ISSUES = 12  # forecasts from each test span, whose totals are checked
PEAK_SHARE = 0.2  # of the hours of a day
ROUTE_SIZES = [0, 0.1, 1, 5, 20, 50, np.inf]  # trips a period


def rmse(forecasts: np.ndarray, actual: np.ndarray, step: int) -> float:
    """`forecasts` is (cutoffs, horizon, *cells), and `actual` has the period that follows each cutoff."""
    return float(np.sqrt(np.mean((forecasts[: len(actual) - step + 1, step - 1] - actual[step - 1 :]) ** 2)))


def backtest(entry: Any, path: Path, methods: list[str]) -> dmfm.Backtest:
    arrays = np.load(path)
    settings = {"horizon": entry.far_step, "refit_every": entry.refit_every, "holidays": entry.holidays}
    return dmfm.backtest(arrays["values"], methods, entry.last, times=arrays["times"], **settings)


def entries(options: argparse.Namespace) -> list[tuple[Any, Path]]:
    rows = pd.read_csv(HERE / "league.csv").itertuples()
    if options.data:
        return [(entry, options.data / f"league/{entry.series}.npz") for entry in rows]
    return [(entry, downloaded(BUILT_IN[entry.series])) for entry in rows if entry.series in BUILT_IN]


def downloaded(study: str) -> Path:
    """Return the series of a built-in study, from its store in data/ if it is there."""
    if not (path := Path("data", study, "series.npz")).exists():
        dmfm.Panel.from_study(study)
    return path


def contest(entry: Any, path: Path, rivals_python: str | None) -> dict[str, float]:
    y, steps = np.load(path)["values"], (1, entry.far_step)
    result = backtest(entry, path, ["DMFMX", *(OUR_RIVALS if rivals_python else [])])
    paths = result.forecasts | {"last value": y[-entry.last - 1 : -1, None].repeat(entry.far_step, axis=1)}
    scores = {name: [rmse(path, result.actual, step) for step in steps] for name, path in paths.items()}
    if rivals_python:
        command = [rivals_python, HERE / "rivals.py", path, entry.last, entry.far_step, entry.holidays]
        scores |= json.loads(subprocess.check_output(list(map(str, command))))
    table = pd.DataFrame(scores, list(steps), dtype=float)
    print(f"{entry.series}\n{table.to_string(float_format='{:.5g}'.format)}\n", flush=True)
    near, far = table["DMFMX"] / table.drop(columns="DMFMX").min(axis=1)
    of_record = table["DMFMX"] / [entry.record_near, entry.record_far]
    return {"near": near, "far": far, "near, record": of_record.iloc[0], "far, record": of_record.iloc[1]}


def league(options: argparse.Namespace) -> None:
    table = pd.DataFrame({e.series: contest(e, path, options.rivals) for e, path in entries(options)}).T
    print(table.round(3).to_string())
    print("Geometric means:", np.exp(np.log(table).mean()).round(3).to_dict())


def routes_covered(entry: Any, path: Path) -> pd.DataFrame:
    """Return a row for each route in use: its mean, and the share of its outcomes inside each interval."""
    result = backtest(entry, path, ["DMFMX"])
    columns = {"mean": result.actual.mean(axis=0)}
    for level in LEVELS:
        bounds = result.interval("DMFMX", level)
        for name, step in (("near", 0), ("far", entry.far_step - 1)):
            actual = result.actual[step:]
            lower, upper = (bound[: len(actual), step] for bound in bounds)
            columns[f"{level}% {name}"] = 100 * np.mean((lower <= actual) & (actual <= upper), axis=0)
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}).query("mean > 0")


def totals_covered(entry: Any, path: Path) -> pd.DataFrame:
    """Return a row for each step of some forecasts: the share of its totals inside their intervals."""
    arrays, settings = np.load(path), Settings(methods=["DMFMX"], horizon=entry.far_step)
    history = dmfm.History.of(arrays["values"], arrays["times"], entry.holidays, None)

    def held(cutoff: int) -> pd.DataFrame:
        mean, lower, upper = ForecastTables.of(forecast_ahead(history.window(0, cutoff), settings)).totals
        counts = history.counts[cutoff : cutoff + entry.far_step]
        actual = np.hstack([sums.apply(counts) for sums in totals_of(*counts.shape[1:]).values()])
        inside = 100 * ((lower <= actual) & (actual <= upper))
        volumes, parts = mean[:, 0], {"network": slice(1), "places": slice(1, None)}
        is_peak = history.calendar.period.is_intraday & (volumes >= np.quantile(volumes, 1 - PEAK_SHARE))
        shares = {
            f"{level}% {name}": each[:, part].mean(axis=1)
            for name, part in parts.items()
            for level, each in zip(LEVELS, inside)
        }
        return pd.DataFrame({"peak": is_peak, **shares})

    cutoffs = len(history.values) - np.linspace(entry.far_step, entry.last, ISSUES).astype(int)
    return pd.concat(on_processes(held, cutoffs.tolist()))


def intervals(options: argparse.Namespace) -> None:
    routes = pd.concat(routes_covered(*entry) for entry in entries(options))
    by_size = routes.groupby(pd.cut(routes.pop("mean"), ROUTE_SIZES))
    print(by_size.mean().round(1).assign(routes=by_size.size()).to_string())
    steps = [totals_covered(*entry) for entry in entries(options)]
    everything = pd.DataFrame(each.drop(columns="peak").mean() for each in steps).mean()
    peaks = pd.concat(steps).query("peak").drop(columns="peak").mean()
    print(pd.DataFrame({"all periods": everything, "peak hours": peaks}).round(1).to_string())


def answered(options: argparse.Namespace, entry: tuple[Any, Path]) -> pd.DataFrame:
    """Return the scores on one series, with a row for each forecaster and question."""
    series = entry[1], entry[0].last, entry[0].holidays
    asked = Questions(*series)
    said = {"DMFMX": asked.ask(by_dmfmx), "spreadsheet": asked.ask(by_spreadsheet)}
    if options.rivals:
        with TemporaryDirectory() as scratch:
            command = [
                options.rivals,
                HERE / "questions.py",
                *series,
                answers := Path(scratch, "answers.npz"),
            ]
            subprocess.run(list(map(str, command)), check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
            said["Chronos-2"] = dict(np.load(answers))
    return pd.concat({name: asked.scores(each) for name, each in said.items()}, names=["by", "question"])


def questions(options: argparse.Namespace) -> None:
    chosen = entries(options)
    by_series = on_processes(lambda index: answered(options, chosen[index]), range(len(chosen)))
    scores = pd.concat(dict(zip((entry.series for entry, _ in chosen), by_series)), names=["series"])
    ours, losses = scores.xs("DMFMX", level="by"), ["rmse", "pinball"]
    logs = np.log(ours[losses] / scores.drop("DMFMX", level="by")[losses])
    print("DMFMX's loss over each rival's, as geometric means")
    print(np.exp(logs.groupby(["by", "question"], sort=False).mean()).round(2).to_string())
    print(
        scores[["80%", "95%", "seconds"]].groupby(["by", "question"], sort=False).mean().round(1).to_string()
    )
    print("DMFMX's lowest coverage on any series:", ours["80%"].groupby("question").min().round().to_dict())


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


SECTIONS = {each.__name__: each for each in (league, intervals, questions, networks, published, weather)}
WITHOUT_DATA = ("league", "intervals", "questions")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--data", type=Path, help="a folder with league/, networks/, published/, tlc/ and weather/"
    )
    parser.add_argument("--rivals", metavar="PYTHON", help="of the environment with rivals.txt")
    arguments = parser.parse_args()
    for name in arguments.sections or (SECTIONS if arguments.data else WITHOUT_DATA):
        SECTIONS[name](arguments)

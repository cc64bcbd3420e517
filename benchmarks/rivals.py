"""AutoETS and a global LightGBM on one series: rivals.py SERIES.npz LAST FAR_STEP COUNTRY.

It runs in an environment of its own (rivals.txt), since statsforecast needs an older pandas than dmfm does.
It prints each rival's RMSE at one step and at the far step, as JSON.
"""

import json
import sys
from itertools import pairwise
from math import ceil

import holidays
import lightgbm
import numpy as np
import pandas as pd
from statsforecast.models import AutoETS

ETS_HISTORY = 350
FITS, TRAINING_ROWS, TREES = 3, 250_000, 120
BOOSTING = {"learning_rate": 0.1, "max_bin": 63, "colsample_bytree": 0.6, "verbose": -1, "num_threads": 1}


def seasons_of(times: pd.DatetimeIndex) -> tuple[int, int]:
    """The periods in the short season and the long one: a day and a week, or twice a week or a year."""
    if times[1] - times[0] > pd.Timedelta(days=27):
        return 12, 12
    week, day = times.day_of_week.nunique(), times.hour.nunique()
    return (day, day * week) if day > 1 else (week, week)


def auto_ets(y: pd.DataFrame, last: int) -> np.ndarray:
    """Fitted once, then run through the test span one step at a time."""

    def one_steps(route: np.ndarray) -> np.ndarray:
        if np.ptp(route[:-last]) == 0:
            return route[-last - 1 : -1]
        fit = AutoETS(season_length=seasons_of(y.index)[0], model="AZZ").fit(route[:-last])
        return fit.forward(route, h=1, fitted=True)["fitted"][-last:]

    return np.maximum(np.transpose([one_steps(route) for route in y.to_numpy()[-last - ETS_HISTORY :].T]), 0)


def same_slot(x: pd.DataFrame, season: int, rounds: int, step: int) -> pd.DataFrame:
    """The mean of the latest rounds of a season that are known `step` periods before."""
    lags = [x.shift(season * (ceil(step / season) + back)) for back in range(rounds)]
    return sum(lag.fillna(0) for lag in lags) / sum(lag.notna() for lag in lags).replace(0, np.nan)


def usual(x: pd.DataFrame, step: int) -> pd.DataFrame:
    short, long = seasons_of(x.index)
    if short == long:
        return x.ewm(alpha=0.1).mean().shift(step)
    return same_slot(x, long, 4, step).fillna(same_slot(x, short, 4, step))


def lag_features(x: pd.DataFrame, step: int) -> list[pd.DataFrame]:
    short, long = seasons_of(x.index)
    levels = [x.shift(step), x.shift(step + 1), *(x.ewm(alpha=a).mean().shift(step) for a in (0.4, 0.03))]
    levels += [same_slot(x, *season, step) for season in ((short, 1), (short, 3), (long, 3), (long, 10))]
    surprise, reference = x - same_slot(x, long, 4, 1), usual(x, step)
    return [level - reference for level in levels] + [
        surprise.ewm(alpha=a).mean().shift(step) for a in (1, 0.3)
    ]


def features(roots: pd.DataFrame, step: int, country: str) -> np.ndarray:
    """(T, routes, k): the route's, origin's, destination's and network's lags, and the calendar."""
    origin, destination = (roots.columns.get_level_values(side).to_numpy() for side in (0, 1))
    columns = [usual(roots, step), *lag_features(roots, step), origin, destination]
    for group in (origin, destination, 0 * origin):
        columns += [part.to_numpy()[:, group] for part in lag_features(roots.T.groupby(group).mean().T, step)]
    times, days_off = roots.index, holidays.country_holidays(country)
    calendar = [times.day_of_week, times.hour, times.day_of_year]
    calendar += [[time + pd.Timedelta(days=shift) in days_off for time in times] for shift in (-1, 0, 1)]
    columns += [np.array(column)[:, None] for column in calendar]
    return np.stack([np.broadcast_to(np.asarray(c, np.float32), roots.shape) for c in columns], axis=-1)


def boosted(y: pd.DataFrame, last: int, step: int, country: str) -> np.ndarray:
    roots = np.sqrt(y)
    x, base = features(roots, step, country), usual(roots, step).to_numpy()
    target, forecasts = roots.to_numpy() - base, []
    for start, stop in pairwise(np.linspace(len(y) - last, len(y), FITS + 1).astype(int)):
        seen = np.flatnonzero(~np.isnan(base[: start - step + 1, 0]))[-TRAINING_ROWS // y.shape[1] :]
        lessons = lightgbm.Dataset(np.vstack(x[seen]), target[seen].ravel(), weight=base[seen].ravel() + 0.5)
        change = lightgbm.train(BOOSTING, lessons, TREES).predict(np.vstack(x[start:stop]), num_threads=1)
        root = np.maximum(base[start:stop] + change.reshape(stop - start, -1), 0)
        forecasts.append(root**2 + np.minimum(root, 1) / 4)  # the root of a count has a variance of 1/4
    return np.vstack(forecasts)


def main(path: str, last: int, far_step: int, country: str) -> None:
    arrays = np.load(path)
    routes = pd.MultiIndex.from_product(map(range, arrays["values"].shape[1:]))
    y = pd.DataFrame(arrays["values"].reshape(-1, len(routes)), arrays["times"], routes, dtype=float)

    def rmse(forecasts: np.ndarray, step: int) -> float:
        return float(np.sqrt(np.mean((forecasts - y.to_numpy()[-last:])[step - 1 :] ** 2)))

    light = [rmse(boosted(y, last, step, country), step) for step in (1, far_step)]
    print(json.dumps({"LightGBM": light, "AutoETS": [rmse(auto_ets(y, last), 1), None]}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])

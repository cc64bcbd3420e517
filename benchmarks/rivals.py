"""The rivals on one series: rivals.py SERIES.npz LAST FAR_STEP COUNTRY.

It runs in an environment of its own (rivals.txt), since statsforecast needs an older pandas than dmfm does.
It prints each rival's RMSE at one step and at the far step, as JSON. A forecast of a period at `step` uses
only the periods that are at least so many before it.
"""

import json
import sys
from functools import cache
from itertools import pairwise, product
from math import ceil

import holidays
import lightgbm
import numpy as np
import pandas as pd
from statsforecast.models import AutoETS
from statsmodels.tsa.seasonal import MSTL

ETS_HISTORY = 350
STL_SEASONS = 5
LEVEL_WEIGHTS, SEASON_WEIGHTS = (
    (0.003, 0.02, 0.1, 0.3, 0.6),
    (0.05, 0.15, 0.3),
)  # that are tried for each route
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
    return stacked([*columns, *calendar_of(roots.index, country)], roots.shape)


def calendar_of(times: pd.DatetimeIndex, country: str) -> list[np.ndarray]:
    days_off, calendar = (
        holidays.country_holidays(country),
        [times.day_of_week, times.hour, times.day_of_year],
    )
    calendar += [[time + pd.Timedelta(days=shift) in days_off for time in times] for shift in (-1, 0, 1)]
    return [np.array(column)[:, None] for column in calendar]


def stacked(columns: list, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack([np.broadcast_to(np.asarray(each, np.float32), shape) for each in columns], axis=-1)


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


def profile(x: pd.DataFrame, step: int) -> pd.DataFrame:
    """Each route's fading mean at the same time of the season, as a share of the network's recent level."""
    short, long = seasons_of(x.index)
    level, back = x.sum(axis=1).rolling(long, min_periods=1).mean() + 1, np.arange(len(x))
    shares, is_off = x.div(level, axis=0), x.index.day_of_week > 4

    def fading(season: int, keys: np.ndarray) -> pd.DataFrame:
        return shares.groupby(keys).transform(
            lambda own: own.ewm(alpha=0.15).mean().shift(ceil(step / season))
        )

    weekly = fading(long, back % long)
    daily = fading(short, 2 * (back % short) + is_off) if short < long else weekly
    return ((weekly.fillna(daily) + daily) / 2).mul(level.shift(step), axis=0) + 0.1


def boosted_ratios(y: pd.DataFrame, last: int, step: int, country: str) -> np.ndarray:
    """LightGBM on the ratio of a count to its profile, from the latest such ratios and the calendar."""
    base, near = profile(y, step), profile(y, 1)
    origin, destination = (y.columns.get_level_values(side).to_numpy() for side in (0, 1))
    columns = [
        base,
        (y.shift(step) + 1) / (base + 1),
        (same_slot(y, seasons_of(y.index)[1], 1, step) + 1) / (base + 1),
    ]
    for group in (np.arange(y.shape[1]), origin, destination, 0 * origin):
        seen, expected = (each.T.groupby(group).sum().T for each in (y, near))
        ratios = ((seen.ewm(alpha=a).mean() + 1) / (expected.ewm(alpha=a).mean() + 1) for a in (1, 0.3, 0.05))
        columns += [ratio.shift(step).to_numpy()[:, group] for ratio in ratios]
    x, base, forecasts = stacked([*columns, *calendar_of(y.index, country)], y.shape), base.to_numpy(), []
    for start, stop in pairwise(np.linspace(len(y) - last, len(y), FITS + 1).astype(int)):
        seen = np.flatnonzero(~np.isnan(base[: start - step + 1, 0]))[-TRAINING_ROWS // y.shape[1] :]
        lessons = lightgbm.Dataset(
            np.vstack(x[seen]), (y.to_numpy() / base)[seen].ravel(), weight=base[seen].ravel()
        )
        ratios = lightgbm.train(BOOSTING, lessons, TREES).predict(np.vstack(x[start:stop]), num_threads=1)
        forecasts.append(base[start:stop] * np.maximum(ratios, 0).reshape(stop - start, -1))
    return np.vstack(forecasts)


def best_before(candidates: list[np.ndarray], actual: np.ndarray, last: int) -> np.ndarray:
    """For each route, the (periods, routes) forecasts with the least error before the test span."""
    errors = [np.nansum((each - actual)[len(actual) // 8 : -last] ** 2, axis=0) for each in candidates]
    return np.take_along_axis(np.array(candidates), np.argmin(errors, axis=0)[None, None], axis=0)[0, -last:]


def holt_winters(roots: np.ndarray, season: int, step: int, alpha: float, gamma: float) -> np.ndarray:
    level, forecasts = roots[:season].mean(axis=0), np.full((len(roots) + step, roots.shape[1]), np.nan)
    seasons = roots[:season] - level
    for t in range(season, len(roots)):
        error = roots[t] - level - seasons[t % season]
        level, seasons[t % season] = level + alpha * error, seasons[t % season] + gamma * error
        forecasts[t + step] = level + seasons[(t + step) % season]
    return forecasts[: len(roots)]


def theta(y: pd.DataFrame, season: int, step: int, alpha: float) -> np.ndarray:
    """Simple smoothing of the seasonally adjusted counts, plus half of their drift."""
    ratios = (y + 0.1) / (y.rolling(season, min_periods=1).mean() + 0.1)
    indices = ratios.groupby(np.arange(len(y)) % season).transform(
        lambda own: own.ewm(alpha=0.1).mean().shift()
    )
    adjusted, span = y / indices.fillna(1).clip(0.05), min(len(y) // 3, season * (52 if season < 12 else 8))
    drift = adjusted.rolling(season).mean().diff(span).fillna(0) / span
    return ((adjusted.ewm(alpha=alpha).mean() + drift * step / 2).shift(step) * indices).to_numpy()


@cache
def stl_weights(short: int, long: int, length: int) -> np.ndarray:
    """MSTL is linear, so its seasonal part is one (length, length) matrix times the series."""
    periods = [period for period in {short, long} if 2 * period < length]
    return np.transpose(
        [
            MSTL(unit, periods=periods).fit().seasonal.reshape(length, -1).sum(axis=1)
            for unit in np.eye(length)
        ]
    )


def mstl(roots: np.ndarray, seasons: tuple[int, int], last: int, step: int) -> np.ndarray:
    """The last season's seasonal part, plus a fading mean of what is left."""
    length = min(STL_SEASONS * seasons[1], len(roots) - last - step + 1)
    seasonal, fading = (
        stl_weights(*seasons, length),
        0.7 ** (np.arange(length)[::-1] / max(seasons[0] / 7, 1)),
    )
    weights = (
        fading / fading.sum() @ (np.eye(length) - seasonal)
        + seasonal[step - 1 - seasons[length > 2 * seasons[1]]]
    )
    return np.array(
        [weights @ roots[stop - length : stop] for stop in len(roots) - last - step + 1 + np.arange(last)]
    )


def classical(y: pd.DataFrame, last: int, step: int) -> np.ndarray:
    """The mean of Holt-Winters and MSTL, on square roots, and Theta."""
    roots, seasons = np.sqrt(y.to_numpy()), seasons_of(y.index)
    smoothed = [
        holt_winters(roots, seasons[1], step, *each) for each in product(LEVEL_WEIGHTS, SEASON_WEIGHTS)
    ]
    thetas = [theta(y, seasons[1], step, alpha) for alpha in LEVEL_WEIGHTS]
    by_roots = np.maximum([best_before(smoothed, roots, last), mstl(roots, seasons, last, step)], 0)
    return np.mean(
        [*(by_roots**2 + np.minimum(by_roots, 1) / 4), best_before(thetas, y.to_numpy(), last)], axis=0
    )


def main(path: str, last: int, far_step: int, country: str) -> None:
    arrays = np.load(path)
    routes = pd.MultiIndex.from_product(map(range, arrays["values"].shape[1:]))
    y = pd.DataFrame(arrays["values"].reshape(-1, len(routes)), arrays["times"], routes, dtype=float)

    def rmse(forecasts: np.ndarray, step: int) -> float:
        return float(np.sqrt(np.mean((forecasts - y.to_numpy()[-last:])[step - 1 :] ** 2)))

    scores = {"AutoETS": [rmse(auto_ets(y, last), 1), None]}
    for step in (1, far_step):
        ratios, ensemble = boosted_ratios(y, last, step, country), classical(y, last, step)
        rivals = {"LightGBM": boosted(y, last, step, country), "Boosted": ratios, "Classical": ensemble}
        for name, forecasts in (rivals | {"Both": (ratios + ensemble) / 2}).items():
            scores.setdefault(name, []).append(rmse(forecasts, step))
    print(json.dumps(scores))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])

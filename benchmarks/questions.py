"""Five questions that people ask of a forecast, answered by DMFMX, a spreadsheet and Chronos-2.

`league.py questions` scores them. As a script, this stores Chronos-2's answers, in the rivals' environment:
questions.py SERIES.npz LAST COUNTRY ANSWERS.npz.
"""

import sys
import warnings
from functools import cache
from time import process_time

import numpy as np
import pandas as pd

QUESTIONS = ("routes", "totals", "network", "places", "groups")
SHARES = np.array([0.025, 0.1, 0.9, 0.975])  # an answer is its mean, and then these quantiles
CUTOFFS, BUSY_ROUTES, GROUPS = 24, 24, 4
ROUNDS, PAST_ERRORS = 4, 60  # of the season, in the spreadsheet's mean; its errors, or two weeks' if more
CONTEXT = 512  # periods that Chronos-2 is given


class Questions:
    """The questions of one series, over a day of hours, a week of days or a year of months."""

    def __init__(self, path: str, last: int, country: str) -> None:
        arrays = np.load(path)
        self.y, self.times, self.country = (
            arrays["values"].astype(float),
            pd.DatetimeIndex(arrays["times"]),
            country,
        )
        self.is_monthly, per_day = (self.times.day == 1).all(), self.times.hour.nunique()
        self.season = 12 if self.is_monthly else per_day * self.times.day_of_week.nunique()
        self.horizon = per_day if per_day > 1 else self.season
        self.cutoffs = np.linspace(len(self.y) - last, len(self.y) - self.horizon, CUTOFFS).astype(int)
        self.busy = np.argsort(-self.y[:-last][-self.season :].sum(axis=0).ravel())[:BUSY_ROUTES]
        self.middle = slice(self.horizon // 3, 2 * self.horizon // 3 + 1)

    def answers(self, path: np.ndarray) -> dict[str, np.ndarray]:
        """Return the flat answers that (horizon, origins, destinations) counts give."""
        middle = path[self.middle].sum(axis=0)
        return {
            "routes": path.reshape(len(path), -1)[:, self.busy].ravel(),
            "totals": path.sum(axis=(1, 2)),
            "network": path.sum()[None],
            "places": path.sum(axis=(0, 2)),
            "groups": np.array([middle[a::GROUPS, b::GROUPS].sum() for a, b in np.ndindex(GROUPS, GROUPS)]),
        }

    def happened(self, cutoff: int) -> dict[str, np.ndarray]:
        return self.answers(self.y[cutoff : cutoff + self.horizon])

    def ask(self, forecaster) -> dict[str, np.ndarray]:
        """Return each question's (5, answers) at all the cutoffs, and the CPU's `seconds` a cutoff."""
        started = process_time()
        said = [forecaster(self, cutoff) for cutoff in self.cutoffs]
        joined = {name: np.hstack([each[name] for each in said]) for name in QUESTIONS}
        return joined | {"seconds": np.array((process_time() - started) / CUTOFFS)}

    def scores(self, said: dict[str, np.ndarray]) -> pd.DataFrame:
        rows = {}
        for name in QUESTIONS:
            actual, (mean, *bounds) = np.hstack([self.happened(at)[name] for at in self.cutoffs]), said[name]
            errors, is_used = actual - bounds, (actual > 0) | (mean > 1)
            rows[name] = {
                "rmse": np.sqrt(np.mean((actual - mean) ** 2)),
                "pinball": np.mean(errors * (SHARES[:, None] - (errors < 0))),
                "80%": 100 * np.mean(((errors[1] >= 0) & (errors[2] <= 0))[is_used]),
                "95%": 100 * np.mean(((errors[0] >= 0) & (errors[3] <= 0))[is_used]),
                "seconds": float(said["seconds"]),
            }
        return pd.DataFrame(rows).T


def by_dmfmx(asked: Questions, cutoff: int) -> dict[str, np.ndarray]:
    import dmfm

    panel = dmfm.Panel.from_array(asked.y[:cutoff], times=asked.times[:cutoff])
    with warnings.catch_warnings(action="ignore", category=dmfm.DataWarning):
        forecast = dmfm.DMFMX().fit(panel, holidays=asked.country).forecast(asked.horizon)
        ends = {
            end: {place: int(place) % GROUPS for place in getattr(panel, end)}
            for end in ("origins", "destinations")
        }
        first, last = forecast.times[asked.middle][[0, -1]]
        sums = {
            "routes": forecast,
            "totals": forecast.aggregate(origins="all", destinations="all"),
            "network": forecast.aggregate(origins="all", destinations="all", every="all"),
            "places": forecast.aggregate(destinations="all", every="all"),
            "groups": forecast.aggregate(**ends, every="all", start=first, end=last),
        }
    said = {name: np.array([each.mean, *map(each.quantile, SHARES)]) for name, each in sums.items()}
    said["routes"] = np.array([asked.answers(each)["routes"] for each in said["routes"]])
    return {name: each.reshape(len(each), -1) for name, each in said.items()}


@cache
def _seasonal_mean(asked: Questions, cutoff: int) -> dict[str, np.ndarray]:
    """The mean of the last four weeks; or last year, scaled by the growth of the last three months."""
    y, season = asked.y[:cutoff], asked.season
    if asked.is_monthly:
        return asked.answers(y[-season:] * y[-3:].sum() / y[-season - 3 : -season].sum())
    rounds = min(ROUNDS, cutoff // season)
    return asked.answers(
        y[-rounds * season :].reshape(rounds, season, *y.shape[1:]).mean(axis=0)[: asked.horizon]
    )


def by_spreadsheet(asked: Questions, cutoff: int) -> dict[str, np.ndarray]:
    """A seasonal mean, with the quantiles of what happened over what it said at the latest cutoffs."""
    earlier = range(asked.season + 3, cutoff - asked.horizon + 1)[-max(PAST_ERRORS, 2 * asked.season) :]
    pairs, said = [(asked.happened(at), _seasonal_mean(asked, at)) for at in earlier], {}
    for name, mean in _seasonal_mean(asked, cutoff).items():
        ratios = np.quantile(
            [(actual[name] + 1) / (then[name] + 1) for actual, then in pairs], SHARES, axis=0
        )
        said[name] = np.vstack([mean, np.maximum(ratios * (mean + 1) - 1, 0)])
    return said


@cache
def _chronos():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2")


def _by_chronos(series: np.ndarray, steps: int, **known) -> np.ndarray:
    """Return (5, steps x series) from (periods, series). Its own mean is only the median."""
    (quantiles,) = _chronos().predict(
        [{"target": series.T.astype(np.float32), **known}], prediction_length=steps
    )
    shares, values = np.array(_chronos().quantiles), np.maximum(quantiles.float().numpy(), 0).T.swapaxes(0, 1)
    paths, evenly = values.reshape(len(shares), -1).T, (np.arange(200) + 0.5) / 200
    return np.transpose(
        [[np.interp(evenly, shares, path).mean(), *np.interp(SHARES, shares, path)] for path in paths]
    )


def by_chronos(asked: Questions, cutoff: int) -> dict[str, np.ndarray]:
    """It is given each question's own past answers, and for single periods the days off too."""
    import holidays

    y, horizon, known = asked.y[:cutoff][-CONTEXT:], asked.horizon, {}
    if not asked.is_monthly:
        days_off, times = (
            holidays.country_holidays(asked.country),
            asked.times[cutoff - len(y) : cutoff + horizon],
        )
        is_off = np.array([time in days_off or time.day_of_week > 4 for time in times], np.float32)
        known = {"past_covariates": {"off": is_off[: len(y)]}, "future_covariates": {"off": is_off[len(y) :]}}
    single = np.column_stack([y.reshape(len(y), -1)[:, asked.busy], y.sum(axis=(1, 2))])
    periods = _by_chronos(single, horizon, **known).reshape(5, horizon, -1)
    past = [asked.happened(at) for at in range(cutoff % horizon, cutoff, horizon)]
    sums = _by_chronos(np.array([np.hstack([each[name] for name in QUESTIONS[2:]]) for each in past]), 1)
    parts = np.split(sums, np.cumsum([len(past[0][name]) for name in QUESTIONS[2:-1]]), axis=1)
    return {
        "routes": periods[..., :-1].reshape(5, -1),
        "totals": periods[..., -1],
        **dict(zip(QUESTIONS[2:], parts)),
    }


if __name__ == "__main__":
    _chronos()  # so that loading it is not timed
    np.savez(sys.argv[4], **Questions(sys.argv[1], int(sys.argv[2]), sys.argv[3]).ask(by_chronos))

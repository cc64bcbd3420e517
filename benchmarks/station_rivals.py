"""The rivals for a network's hourly departures: station_rivals.py INPUT.npz OUTPUT.npz.

The input has the (hours, stations) `departures`, the `times` and the `cutoffs`. The output has each rival's
(cutoffs, 24, stations) forecasts. It runs in the environment of rivals.txt.
"""

import sys

import lightgbm
import numpy as np
import pandas as pd

DAY, WEEK = 24, 168
LESSONS, TREES = 60, 150  # past cutoffs that the trees learn from
BOOSTING = {"objective": "poisson", "learning_rate": 0.08, "max_bin": 63, "verbose": -1, "num_threads": 1}


def like_hours(y: np.ndarray, is_off: np.ndarray, hours: np.ndarray, cutoff: int, weeks: int) -> np.ndarray:
    """The mean at each of these hours, over the days of the same kind in the weeks before the cutoff."""
    past = np.arange(max(0, cutoff - weeks * WEEK), cutoff)
    alike = (past % DAY == hours[:, None] % DAY) & (is_off[past] == is_off[hours, None])
    return alike @ y[past] / np.maximum(alike.sum(axis=1, keepdims=True), 1)


def features(y: np.ndarray, is_off: np.ndarray, cutoff: int) -> np.ndarray:
    """(24 x stations, k): the profiles, how the last hours compared with them, and the clock."""
    coming, latest = cutoff + np.arange(DAY), np.arange(cutoff - WEEK, cutoff)
    columns = [like_hours(y, is_off, coming, cutoff, weeks) for weeks in (4, 1, 8)] + [y[coming - WEEK]]
    expected = like_hours(y, is_off, latest, cutoff, 4)
    for hours in (1, 3, DAY, WEEK):
        seen, usual = y[latest[-hours:]].sum(axis=0), expected[-hours:].sum(axis=0)
        columns += [(seen + 2) / (usual + 2), (seen.sum() + 10) / (usual.sum() + 10)]
    columns += [each[:, None] for each in (np.arange(DAY), coming % DAY, is_off[coming])]
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))


def boosted(y: np.ndarray, is_off: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """One model, learned before the first cutoff, corrects the four-week profile."""
    earlier = np.linspace(2 * WEEK, cutoffs.min() - DAY, LESSONS).astype(int)
    x, counts = np.vstack([features(y, is_off, at) for at in earlier]), y[np.add.outer(earlier, range(DAY))]
    trees = lightgbm.train(
        BOOSTING, lightgbm.Dataset(x, counts.ravel(), init_score=np.log(x[:, 0] + 0.02)), TREES
    )
    coming = (features(y, is_off, at) for at in cutoffs)
    return np.array([(trees.predict(x, num_threads=1) * (x[:, 0] + 0.02)).reshape(DAY, -1) for x in coming])


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    y, cutoffs, is_off = (
        given["departures"],
        given["cutoffs"],
        pd.DatetimeIndex(given["times"]).day_of_week > 4,
    )
    means = [like_hours(y, is_off, at + np.arange(DAY), at, 4) for at in cutoffs]
    np.savez(sys.argv[2], seasonal_mean=means, boosted=boosted(y, is_off, cutoffs))

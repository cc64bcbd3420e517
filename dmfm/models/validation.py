"""Choosing ranks by the error of past forecasts."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from dmfm.errors import InputError
from dmfm.forecast.rolling import RollingModel
from dmfm.series.history import History

CANDIDATES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
PATIENCE = 3  # candidates without an improvement, after which the search over equal ranks ends
FOLDS, HELD_OUT = 4, 0.4  # the latest share of the periods is forecast, in this many folds
WORTHWHILE = 0.998  # another factor must bring the squared error below this share

Ranks = tuple[int, ...]


def cross_validated_ranks(build: Callable[[Ranks], RollingModel], history: History) -> Ranks:
    """Return the ranks for which the model `build(ranks)` best forecasts the history's latest periods.

    It searches over equal ranks first, then changes one mode's rank at a time while the error falls.
    """
    shape = history.values.shape[1:]

    @cache
    def loss(ranks: Ranks) -> float:
        return _held_out_error(build(ranks), history) / WORTHWHILE ** sum(ranks)

    candidates = list(dict.fromkeys(tuple(min(rank, size) for size in shape) for rank in CANDIDATES))
    best = candidates[0]
    for index, ranks in enumerate(candidates):
        if index - candidates.index(best) > PATIENCE:
            break
        best = min(best, ranks, key=loss)
    while (better := min(best, *_neighbours(best, shape), key=loss)) != best:
        best = better
    if np.isinf(loss(best)):
        length = len(history.values)
        raise InputError(f'got {length} periods, too few to choose ranks by "cv"; give the ranks')
    return best


def _neighbours(ranks: Ranks, shape: Sequence[int]) -> list[Ranks]:
    return [
        (*ranks[:mode], min(max(rank + change, 1), shape[mode]), *ranks[mode + 1 :])
        for mode, rank in enumerate(ranks)
        for change in (-1, 1)
    ]


def _held_out_error(model: RollingModel, history: History) -> float:
    """Sum the squared one-step errors, forecasting each fold with a fit to the periods before it."""
    length, total = len(history.values), 0.0
    edges = np.unique(np.linspace((1 - HELD_OUT) * length, length, FOLDS + 1).astype(int)).tolist()
    for start, stop in pairwise(edges):
        try:
            fit = model.estimate(history.window(0, start))
        except (InputError, np.linalg.LinAlgError):  # too many factors for so few periods
            return np.inf
        forecasts = fit.forecast_from(history.window(0, stop - 1), range(start, stop), 1)[:, 0]
        actual = history.values[start:stop]
        total += float(np.sum((forecasts - actual) ** 2, where=~np.isnan(actual)))
    return total if np.isfinite(total) else np.inf

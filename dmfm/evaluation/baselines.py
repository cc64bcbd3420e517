"""The errors of forecasts that need no model. Unlike Xrw and Xmean, they do not detrend."""

import numpy as np

from dmfm.estimation.arrays import Array

NAMES = ("zero", "the mean", "the last value")


def simple_rmses(y: Array, last: int) -> dict[str, float]:
    """One step ahead, over the last periods; gaps are skipped."""
    zero, total, seen, latest = np.zeros((4, *y.shape[1:]))
    squares, cells = np.zeros(len(NAMES)), 0
    for index, period in enumerate(y):
        known = ~np.isnan(period)
        if index >= len(y) - last:
            squares += [
                np.sum((period - guess) ** 2, where=known)
                for guess in (zero, total / np.maximum(seen, 1), latest)
            ]
            cells += int(known.sum())
        np.add(total, period, out=total, where=known)
        np.copyto(latest, period, where=known)
        seen += known
    return dict(zip(NAMES, np.sqrt(squares / max(cells, 1)).tolist()))

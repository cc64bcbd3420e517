"""Rank selection by the eigenvalue ratio or an information criterion (Han, Chen and Zhang 2022)."""

import warnings
from collections.abc import Sequence
from math import log, prod
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.errors import ConvergenceWarning, InputError, require_choice
from dmfm.estimation.checks import as_ranks, as_series, require_length
from dmfm.estimation.linalg import unfold
from dmfm.estimation.loadings import Method, check_method, signal_matrix
from dmfm.estimation.moments import Sample

MOST_SWEEPS = 50


def select_ranks(
    x: ArrayLike,
    criterion: Literal["er", "ic"] = "er",
    method: Method = "topup",
    iterate: bool = True,
    lags: int = 1,
    *,
    penalty: int | Sequence[float] | None = None,
    max_ranks: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """Choose the number of factors in each mode of a (T, d1, ..., dK) array.

    Parameters
    ----------
    criterion : with l the eigenvalues of W_k and p the penalty, "er" minimises (l[m + 1] + p) / (l[m] + p)
        and "ic" minimises l[m + 1] + ... + l[d] + m p
    method, iterate, lags : as in `estimate_loadings`
    penalty : None is free of the data's unit. 1 to 5 are the published penalties, which are not.
        A sequence gives p itself for each mode.
    max_ranks : the largest candidates; by default one less than each dimension

    References
    ----------
    Han, Chen and Zhang (2022), Rank determination in tensor factor model.

    Examples
    --------
    >>> dmfm.select_ranks(dmfm.simulate(600, (8, 6), (3, 2), snr=4).x)
    (3, 2)
    """
    sample = Sample(as_series(x))
    require_choice("criterion", criterion, ("er", "ic"))
    check_method(method, lags)
    require_length(len(sample), lags + 2, "selecting ranks")
    shape, modes = sample.shape, range(len(sample.shape))
    penalties = _penalties(sample, criterion, penalty, max(lags, 1))
    # Rows that are always zero give zero eigenvalues, and the drop to them is no sign of a factor.
    active = np.abs(sample.values).max(axis=0, keepdims=True)
    caps = [min(int(np.count_nonzero(unfold(active, k).sum(axis=0))), len(sample) - 1) - 1 for k in modes]
    if max_ranks is not None:
        caps = list(np.minimum(caps, as_ranks(max_ranks, shape)))

    def choose(mode: int, projections: list[Array | None]) -> tuple[int, Array]:
        values, vectors = np.linalg.eigh(signal_matrix(sample, mode, projections, method, lags))
        values = np.maximum(values[::-1], 0)
        if caps[mode] < 1 or values[0] == 0:
            return 1, vectors.T[::-1]
        if criterion == "er":
            padded = values + penalties[mode] + NEGLIGIBLE * values[0]
            scores = padded[1:] / padded[:-1]
        else:
            scores = np.arange(1, len(values)) * penalties[mode] - np.cumsum(values)[:-1]
        return int(scores[: caps[mode]].argmin()) + 1, vectors.T[::-1]

    first = [choose(mode, [None] * len(shape)) for mode in modes]
    ranks = [rank for rank, _ in first]
    # One spare direction lets a factor that the first pass missed come back.
    projections: list[Array | None] = [rows[: rank + 1] for rank, rows in first]
    path = [tuple(ranks)]
    while iterate and path[-4:] != [tuple(ranks)] * 4:
        if len(path) > MOST_SWEEPS:
            warnings.warn(f"the ranks did not settle: {path[-3:]}", ConvergenceWarning, stacklevel=2)
            break
        for mode in modes:
            ranks[mode], rows = choose(mode, projections)
            projections[mode] = rows[: ranks[mode]]
        path.append(tuple(ranks))
    return path[-1]


def _penalties(
    sample: Sample, criterion: str, penalty: int | Sequence[float] | None, lags: int
) -> Sequence[float]:
    t, d, shape = len(sample), prod(sample.shape), sample.shape
    if penalty is None:
        if criterion == "er":
            return [0.0] * len(shape)
        # Eigenvalues grow with the fourth power of the unit.
        unit = float(np.mean(sample.values**2)) ** 2
        return [unit * p for p in _penalties(sample, criterion, 1, lags)]
    if isinstance(penalty, int | np.integer) and 1 <= penalty <= 5:
        a, b, s = log(d * t / (d + t)), log(min(d, t)), 1 / t + 1 / d

        def published(size: int) -> list[float]:
            if criterion == "ic":
                return [d**2 * c for c in (a / t, s * a, b / t, s * b, s * log(min(size, t)))]
            base = (d / t / size) ** 2
            return [0.1, (d / t) ** 2, base, base + (size / t) ** 2, base + d * (size / t) ** 2]

        return [lags * published(size)[int(penalty) - 1] for size in shape]
    if np.shape(penalty) != (len(shape),):
        raise InputError(f"got penalty {penalty!r}; expected None, 1 to 5, or one number for each mode")
    return list(np.asarray(penalty, dtype=float))

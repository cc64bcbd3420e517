"""Weighted smoothers, the paper's trend among them, and self-tuning ridge regression. Time comes first."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import solveh_banded

from dmfm.arrays import NEGLIGIBLE, Array

CHUNK = 24  # rows that one matrix product smooths
LEAST_WEIGHT = 1e-3
RIDGE_PENALTIES = np.array([0.1, 0.3, 1, 3, 10, 100])  # as multiples of the mean eigenvalue
ALPHA = 0.1


def running_means(x: Array, weights: Array, alphas: Sequence[float]) -> Array:
    """Return exponentially weighted means of (T, series) x, as (T + 1, alphas, series). Row t uses x[:t].

    `weights` has one for each period, and `alphas` are the smoothing rates. Row 0 is x[0].
    """
    means = np.empty((len(x) + 1, len(alphas), x.shape[1]), x.dtype)
    means[0] = x[0]
    matrices = _shares(weights.astype(float).tobytes(), tuple(alphas))
    for start, shares in zip(range(0, len(x), CHUNK), matrices):
        rows, out = x[start : start + CHUNK], means[start + 1 : start + 1 + CHUNK]
        np.matmul(
            shares.astype(x.dtype), np.concatenate([means[start], rows]), out=out.reshape(-1, x.shape[1])
        )
    return means


@lru_cache(maxsize=8)
def _shares(packed_weights: bytes, alphas: tuple[float, ...]) -> list[Array]:
    """Return, for each CHUNK periods, the matrix from [the means so far, their values] to their new means."""
    weights, age = np.frombuffer(packed_weights), np.arange(CHUNK)[:, None, None] - np.arange(-1, CHUNK)
    decay = np.where(age >= 0, (1 - np.array(alphas))[:, None] ** np.abs(age), 0)
    matrices, total = [], np.zeros(len(alphas))
    for start in range(0, len(weights), CHUNK):
        own = weights[start : start + CHUNK]
        # Each mean so far enters as one more row, weighted by all that it stands for.
        part = decay[: len(own), :, : len(own) + 1]
        shares = np.concatenate([part[..., :1] * np.diag(total), part[..., 1:] * own], axis=2)
        totals = shares.sum(axis=2, keepdims=True)
        matrices.append((shares / totals).reshape(-1, shares.shape[2]))
        total = totals[-1, :, 0]
    return matrices


def local_level(x: Array, weights: Array, reach: float) -> Array:
    """Return a two-sided Whittaker smooth of (T, series) x over about `reach` periods, given (T,) weights."""
    if len(x) == 1:
        return x
    bands = np.stack([weights + 2 * reach**2, np.full(len(x), -(reach**2))])
    bands[0, [0, -1]] -= reach**2
    weighted = np.multiply(weights[:, None], x, order="F")
    return solveh_banded(bands, weighted, overwrite_b=True, lower=True, check_finite=False)


def discount(sizes: Array, limit: float) -> Array:
    """Return weights that shrink outliers: limit / size for each squared error in `sizes`, and at most 1."""
    return np.maximum(np.divide(limit, sizes, out=np.ones_like(sizes), where=sizes > limit), LEAST_WEIGHT)


def tuned_ridge(x: Array, y: Array, weights: Array, groups: list[np.ndarray]) -> Array:
    """Return the (k, m) coefficients of a weighted ridge regression of (T, m) y on (T, k) x.

    Each of `groups` lists columns of y that share one penalty, chosen by leave-one-out error.
    """
    root = np.sqrt(weights)[:, None]
    x, y = root * x, root * y
    values, vectors = np.linalg.eigh(x.T @ x)
    coefficients = np.zeros((x.shape[1], y.shape[1]))
    if values.sum() <= NEGLIGIBLE:
        return coefficients
    scores = x @ vectors
    cross, errors = scores.T @ y, []
    inverses = 1 / (values + values.mean() * RIDGE_PENALTIES[:, None])
    for inverse in inverses:
        left_out = (y - scores * inverse @ cross) / (1 - scores**2 @ inverse)[:, None]
        errors.append(np.einsum("tc,tc->c", left_out, left_out))
    for group in groups:
        best = inverses[np.argmin([error[group].sum() for error in errors])]
        coefficients[:, group] = vectors * best @ cross[:, group]
    return coefficients


def detrend(y: Array, alpha: float = ALPHA) -> tuple[Array, Array]:
    """Split (T, *cells) counts Y into X = Y - B and the paper's trend B, both of that shape.

    B_t = alpha Y_t + (1 - alpha) B_{t-1}. It starts at a cell's first value, and is carried through gaps.
    """
    x, trend = np.empty_like(y), np.empty_like(y)
    level, seen = np.zeros(y.shape[1:]), np.zeros(y.shape[1:], bool)
    for t, row in enumerate(y):
        known = row == row
        np.copyto(level, row, where=known & ~seen)
        seen |= known
        innovation = np.where(known, row - level, 0)
        level += alpha * innovation
        x[t], trend[t] = (1 - alpha) * innovation, level
    return x, trend


def retrend(path: Array, level: Array, alpha: float = ALPHA) -> Array:
    """Convert (horizon, *cells) detrended forecasts X to counts Y, given `level`, the trend B at the cutoff.

    B_{t+1} holds Y_{t+1}, so adding it back would leak; instead X_{t+1} = (1 - alpha)(Y_{t+1} - B_t).
    """
    innovations = path / (1 - alpha)
    return level + innovations + alpha * (innovations.cumsum(axis=0) - innovations)

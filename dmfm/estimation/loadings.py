"""Factor loadings by TIPUP and TOPUP (Chen, Yang and Zhang 2022), one-pass or iterated."""

import warnings
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from dmfm.arrays import Array, flatten
from dmfm.errors import ConvergenceWarning, require_choice, require_count
from dmfm.estimation import iteration
from dmfm.estimation.checks import as_ranks, as_series, require_length
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.linalg import Matrices, leading_eigenvectors, multiply_modes, unfold
from dmfm.estimation.moments import Sample

Method = Literal["tipup", "topup"]
Loadings = tuple[Array, ...]


def estimate_loadings(
    x: ArrayLike,
    ranks: Sequence[int],
    method: Method = "tipup",
    iterate: bool = True,
    lags: int = 1,
    *,
    tol: float = Stopping.tol,
    max_iter: int = Stopping.max_iter,
) -> Loadings:
    """Estimate U_k in X_t = U1 F_t U2' + E_t.

    Parameters
    ----------
    x : (T, d1, ..., dK) array
    ranks : one for each mode
    method : "tipup" uses inner products of lagged periods, "topup" outer products
    iterate : re-estimate each mode from the data projected on the others, until nothing moves
    lags : use lags 1 to `lags`; 0 uses lag 0 alone, which with TIPUP is a Tucker decomposition

    Returns
    -------
    One orthonormal (d_k, r_k) matrix a mode, strongest column first.

    References
    ----------
    Chen, Yang and Zhang (2022), Factor models for high-dimensional tensor time series.

    Examples
    --------
    >>> [u.shape for u in dmfm.estimate_loadings(dmfm.simulate(200).x, (3, 2))]
    [(8, 3), (8, 2)]
    """
    sample = Sample(as_series(x))
    loadings, converged = fit_loadings(sample, ranks, method, iterate, lags, Stopping(tol, max_iter))
    if not converged:
        message = "the loadings did not settle; try lower ranks or a higher max_iter"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return loadings


def check_method(method: str, lags: int) -> None:
    """Raise InputError unless `method` is "tipup" or "topup" and `lags` is a whole number from 0."""
    require_choice("loading method", method, ("tipup", "topup"))
    require_count("the number of lags", lags, least=0)


def fit_loadings(
    sample: Sample,
    ranks: Sequence[int],
    method: Method,
    iterate: bool,
    lags: int,
    stopping: Stopping,
    start: Loadings | None = None,
) -> tuple[Loadings, bool]:
    """Run `estimate_loadings` on a Sample, iterating from `start` if given. Return (loadings, converged)."""
    check_method(method, lags)
    require_length(len(sample), lags + 2, "estimating loadings")
    ranks = as_ranks(ranks, sample.shape)

    def update(mode: int, projections: Matrices) -> Array:
        return leading_eigenvectors(signal_matrix(sample, mode, projections, method, lags), ranks[mode])

    if start is None or not iterate:
        start = tuple(update(mode, [None] * len(ranks)) for mode in range(len(ranks)))
    if not iterate:
        return tuple(map(_oriented, start)), True
    latest, ends = list(start), list(accumulate((u.size for u in start), initial=0))

    def sweep(vector: Array) -> tuple[Array, float]:
        vector = vector.copy()
        rows = [vector[a:b].reshape(rank, -1) for (a, b), rank in zip(pairwise(ends), ranks)]
        for mode, old in enumerate(rows):
            latest[mode] = new = update(mode, rows)
            # Only the span matters, so take its basis nearest to the old one: updates then add up.
            left, _, right, _ = lapack.dgesdd(old.dot(new))
            old[...] = left.dot(right).dot(new.T)
        return vector, 0.0

    # With more factors than the data has, the spare ones follow noise and may never settle.
    patience = 50 if sample.dense else 8
    converged = iteration.iterate(sweep, np.concatenate([u.T.ravel() for u in start]), stopping, patience)[2]
    return tuple(map(_oriented, latest)), converged


def signal_matrix(sample: Sample, mode: int, projections: Matrices, method: Method, lags: int) -> Array:
    """Return the (d_k, d_k) matrix of squared autocovariances whose leading eigenvectors are the loadings.

    k is `mode`. The other modes are first multiplied by their `projections`, where None leaves one as it is.
    """
    if method == "tipup":
        roots = [
            sample.moment(0, lag, lag).contract(mode, projections, projections) / (len(sample) - lag)
            for lag in _lags(lags)
        ]
    else:
        z = multiply_modes(sample.values, [None if k == mode else p for k, p in enumerate(projections)])
        rows = flatten(z)
        if rows.shape[1] > len(z):
            weighted = _kernel(rows @ rows.T, lags) @ rows
            return unfold(z, mode).T @ unfold(weighted.reshape(z.shape), mode)
        outers = [rows[lag:].T @ rows[: len(z) - lag] / (len(z) - lag) for lag in _lags(lags)]
        roots = [unfold(outer.reshape(-1, *z.shape[1:]), mode) for outer in outers]
    root = roots[0] if len(roots) == 1 else np.concatenate(roots)
    return root.T.dot(root)


def vector_loadings(sample: Sample, rank: int) -> Array:
    """Return the (cells, rank) factor loadings of the flattened series, from its lag-1 autocovariance."""
    require_length(len(sample), rank + 2, f"estimating {rank} vector factors (the ranks' product)")
    if sample.dense or sample.cells <= len(sample):
        outer = sample.outer(0, 1, 1)
        return _oriented(leading_eigenvectors(outer.T @ outer, rank))
    # O O' = X' K X, so with K = R R' its eigenvectors follow from the T x T matrix R' X X' R.
    gram = sample.gram()
    factor, order, kept, _ = lapack.dpstrf(_kernel(gram, 1), lower=True)
    root = np.zeros_like(gram)
    root[order - 1, :kept] = np.tril(factor)[:, :kept]
    weights = root @ leading_eigenvectors(root.T @ gram @ root, rank)
    return _oriented(np.linalg.qr(flatten(sample.values).T @ weights)[0])


def _lags(lags: int) -> range:
    return range(min(lags, 1), lags + 1)


def _kernel(gram: Array, lags: int) -> Array:
    """Return the (T, T) K for which X' K X sums the squared autocovariances of X, given `gram` = X X'."""
    kernel = np.zeros_like(gram)
    for lag in _lags(lags):
        pairs = len(gram) - lag
        kernel[:pairs, :pairs] += gram[lag:, lag:] / pairs**2
    return kernel


def _oriented(loading: Array) -> Array:
    return loading * np.where(loading.sum(axis=0) < 0, -1.0, 1.0)

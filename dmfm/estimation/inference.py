"""The coefficients' asymptotic covariance (Theorem 2 for LSE, 4 for L2E, and MLE), and whiteness tests."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dmfm.arrays import Array, flatten
from dmfm.estimation.checks import require_memory
from dmfm.estimation.linalg import invert_psd, kron, multiply_modes
from dmfm.estimation.multilinear import Term


def coefficient_covariance(
    terms: Sequence[Term],
    regressors: Sequence[Array],
    residuals: Array,
    covariances: Sequence[Array] = (),
    ranks: Sequence[int] | None = None,
) -> Array:
    """Return the asymptotic covariance of a matrix autoregression's estimated coefficients.

    Its rows are the matrices' flattened entries, term by term and mode by mode.

    Parameters
    ----------
    regressors : for each term, the (n, d1, ..., dK) series that it multiplies
    covariances : the Kronecker factors of the error covariance if the fit was by maximum likelihood
    ranks : of each mode's matrices, if they were reduced
    """
    errors = flatten(residuals)
    periods, cells = errors.shape
    size = sum(matrix.size for term in terms for matrix in term.matrices)
    require_memory(4 * (cells + size) ** 2, f"standard errors for {size:,} coefficients")
    weight = errors.T @ errors / periods
    if covariances:
        precision = kron([invert_psd(covariance) for covariance in covariances])
        weight = precision * cells / np.vdot(precision, weight)
    plain, weighted = np.zeros((2, size, size))
    chunk = max(1, 2**22 // (cells * size))
    for start in range(0, periods, chunk):
        parts = [_jacobian(term, x[start : start + chunk]) for term, x in zip(terms, regressors)]
        jacobian = np.concatenate(parts, axis=2)
        stacked = jacobian.reshape(-1, size)
        plain += stacked.T @ stacked
        weighted += stacked.T @ (weight @ jacobian).reshape(-1, size)
    bread = weighted if covariances else plain
    # Fixing the norm of all but each term's last matrix identifies the coefficients.
    offset, scale = 0, bread.diagonal().copy()
    bread = bread.copy()
    for term in terms:
        for mode, matrix in enumerate(term.matrices):
            slot = slice(offset, offset := offset + matrix.size)
            if mode < len(term.matrices) - 1:
                bread[slot, slot] += scale[slot].mean() * np.outer(matrix, matrix)
    if ranks:
        free = block_diag(*(_tangents(a, rank) for term in terms for a, rank in zip(term.matrices, ranks)))
        inverse = free @ invert_psd(free.T @ bread @ free) @ free.T
    else:
        inverse = invert_psd(bread)
    return inverse @ weighted @ inverse


def _tangents(matrix: Array, rank: int) -> Array:
    """Return an orthonormal basis of the tangent space at `matrix` of flattened matrices of this rank."""
    left, _, right = np.linalg.svd(matrix)
    is_leading = np.arange(len(matrix)) < rank
    return np.kron(left, right.T)[:, (is_leading[:, None] | is_leading).ravel()]


def _jacobian(term: Term, x: Array) -> Array:
    """Return the (n, cells, coefficients) derivatives of the term's fitted values, given its regressor x."""
    blocks = []
    for mode, matrix in enumerate(term.matrices):
        z = multiply_modes(x, [None if k == mode else a for k, a in enumerate(term.matrices)])
        z = z.reshape(len(x), prod(x.shape[1 : mode + 1]), len(matrix), -1)
        blocks.append(np.einsum("ia,tpbq->tpiqab", np.eye(len(matrix)), z).reshape(len(x), -1, matrix.size))
    return np.concatenate(blocks, axis=2)


class Whiteness(NamedTuple):
    """The result of a chi-squared test for autocorrelation in residuals."""

    statistic: float
    df: int
    pvalue: float  # small if the residuals are autocorrelated


def portmanteau(residuals: Array, lags: int, coefficients: int) -> Whiteness:
    """Test (n, k) residuals jointly for autocorrelation up to `lags` (Lutkepohl 2005, section 4.4.3).

    `coefficients` is the number that the model estimated. The result is NaN unless n > k + lags.
    """
    from scipy.special import chdtrc  # slow to load

    periods, series = residuals.shape
    if periods <= series + lags:
        return Whiteness(np.nan, 0, np.nan)
    u = residuals - residuals.mean(axis=0)
    precision = invert_psd(u.T @ u)
    products = (u[lag:].T @ u[:-lag] for lag in range(1, lags + 1))
    statistic = periods * sum(float(np.vdot(precision @ c, c @ precision)) for c in products)
    df = int(np.linalg.matrix_rank(u)) ** 2 * lags - coefficients
    return Whiteness(statistic, df, float(chdtrc(df, statistic)) if df > 0 else np.nan)


def ljung_box(residuals: Array, lags: int) -> tuple[Array, Array]:
    """Test each column of (n, k) residuals for autocorrelation, skipping NaN. Return statistics, p-values."""
    from scipy.special import chdtrc

    is_known = ~np.isnan(residuals)
    known = is_known.sum(axis=0)
    u = np.where(is_known, residuals - np.nansum(residuals, axis=0) / np.maximum(known, 1), 0)
    squares = np.where(u.any(axis=0), np.sum(u**2, axis=0), np.nan)
    statistic = np.zeros(residuals.shape[1])
    for lag in range(1, lags + 1):
        pairs = np.maximum(np.sum(is_known[lag:] & is_known[:-lag], axis=0), 1)
        statistic += known * (known + 2) * (np.sum(u[lag:] * u[:-lag], axis=0) / squares) ** 2 / pairs
    return statistic, chdtrc(lags, statistic)

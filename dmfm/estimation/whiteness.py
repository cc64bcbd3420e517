"""Tests for autocorrelation in residuals."""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array
from dmfm.estimation.linalg import invert_psd


class Whiteness(NamedTuple):
    statistic: float
    df: int
    pvalue: float  # small if the residuals are autocorrelated


def portmanteau(residuals: Array, lags: int, coefficients: int) -> Whiteness:
    """Test (n, k) residuals jointly (Lutkepohl 2005, section 4.4.3). It is NaN unless n is well above k."""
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
    """Return the statistic and p-value of each column of (n, k) residuals, which may have gaps."""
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

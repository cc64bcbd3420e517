"""Autoregressions without Kronecker structure: the VAR, one AR a cell, and the lag-2 moments."""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array
from dmfm.estimation.checks import require_length, require_memory
from dmfm.estimation.linalg import solve_definite, solve_psd
from dmfm.estimation.moments import Sample


class _Regression(NamedTuple):
    periods: range  # the periods that it was fitted to
    coefficients: Array  # (lags * cells, cells)


def fit_var(sample: Sample, lags: int) -> list[Array]:
    """Fit a VAR to the flattened periods by least squares. Return a (cells, cells) matrix for each lag."""
    require_length(len(sample), lags * (sample.cells + 1), f"a VAR on {sample.cells:,} series")
    require_memory(6 * (lags * sample.cells) ** 2, f"a VAR on {sample.cells:,} series")
    orders, periods = range(1, lags + 1), range(sample.start + lags, sample.stop)
    gram = np.block([[sample.outer(a, b, lags) for b in orders] for a in orders])
    earlier = sample.carried.get(key := ("var", lags))
    coefficients = _corrected(earlier, periods, sample.rows, gram) if earlier else None
    if coefficients is None:
        coefficients = solve_psd(gram, np.hstack([sample.outer(0, lag, lags) for lag in orders]).T)
    sample.carried[key] = _Regression(periods, coefficients)
    return np.hsplit(coefficients.T, lags)


def _corrected(earlier: _Regression, periods: range, rows: Array, gram: Array) -> Array | None:
    """Update an earlier VAR's coefficients for the periods added and dropped, or return None to refit."""
    before, coefficients = earlier
    changed = np.array(sorted({*before} ^ {*periods}), int)
    lags = range(1, len(gram) // rows.shape[1] + 1)
    regressors = np.hstack([rows[changed - lag] for lag in lags])
    if not 0 < len(changed) < rows.shape[1] or (gains := solve_definite(gram, regressors.T)) is None:
        return None
    signs = np.where((periods.start <= changed) & (changed < periods.stop), 1, -1)[:, None]
    return coefficients + gains.dot(signs * (rows[changed] - regressors @ coefficients))


def lag2_moments(sample: Sample) -> tuple[Array, Array]:
    """Return the (cells, cells) `cross` and `gram` for which cross @ inv(gram) is the lag-2 estimator (L2E).

    They are G2 G0^-1 G1' and G1 G0^-1 G1' for autocovariances G, so no root or inverse of G1 is needed.
    """
    require_length(len(sample), sample.cells + 3, f"the lag-2 estimator on {sample.cells:,} series")
    g0, g1, g2 = (sample.outer(0, lag, lag) for lag in range(3))
    instrument = solve_psd(g0, g1.T)
    return g2 @ instrument, g1 @ instrument


def fit_ar(sample: Sample, lags: int) -> Array:
    """Fit a separate autoregression to each cell by least squares. Return (lags, *cells) coefficients."""
    x = sample.values
    lagged = [x[lags - lag : len(x) - lag] for lag in range(lags + 1)]
    products = np.array([[np.einsum("t...,t...->...", a, b) for a in lagged] for b in lagged[1:]])
    cross, gram = products[:, 0], products[:, 1:]
    if lags == 1:
        return np.divide(cross, gram[0], out=np.zeros_like(cross), where=gram[0] > 0)
    inverse = np.linalg.pinv(np.moveaxis(gram, (0, 1), (-2, -1)), hermitian=True)
    return np.einsum("...ab,b...->a...", inverse, cross)

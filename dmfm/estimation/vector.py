"""Autoregressions without Kronecker structure: the VAR, one AR a cell, and the lag-2 moments."""

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_length, require_memory
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.moments import Sample


def fit_var(sample: Sample, lags: int) -> list[Array]:
    """Least-squares transition matrices, one a lag, acting on flattened periods."""
    require_length(len(sample), lags * (sample.cells + 1), f"a VAR on {sample.cells:,} series")
    require_memory(6 * (lags * sample.cells) ** 2, f"a VAR on {sample.cells:,} series")
    steps = range(1, lags + 1)
    gram = np.block([[sample.outer(a, b, lags) for b in steps] for a in steps])
    cross = np.hstack([sample.outer(0, lag, lags) for lag in steps])
    return np.hsplit(solve_psd(gram, cross.T).T, lags)


def lag2_moments(sample: Sample) -> tuple[Array, Array]:
    """The cross moment and Gram matrix whose least-squares fit is the lag-2 estimator.

    They are G2 G0^-1 G1' and G1 G0^-1 G1' for autocovariances G, so no root or inverse of G1 is needed.
    """
    require_length(len(sample), sample.cells + 3, f"the lag-2 estimator on {sample.cells:,} series")
    g0, g1, g2 = (sample.outer(0, lag, lag) for lag in range(3))
    instrument = solve_psd(g0, g1.T)
    return g2 @ instrument, g1 @ instrument


def fit_ar(sample: Sample, lags: int) -> Array:
    """Least-squares weights of a separate autoregression in each cell, of shape (lags, *cells)."""
    x = sample.values
    lagged = [x[lags - lag : len(x) - lag] for lag in range(lags + 1)]
    products = np.array([[np.einsum("t...,t...->...", a, b) for a in lagged] for b in lagged[1:]])
    cross, gram = products[:, 0], products[:, 1:]
    if lags == 1:
        return np.divide(cross, gram[0], out=np.zeros_like(cross), where=gram[0] > 0)
    inverse = np.linalg.pinv(np.moveaxis(gram, (0, 1), (-2, -1)), hermitian=True)
    return np.einsum("...ab,b...->a...", inverse, cross)

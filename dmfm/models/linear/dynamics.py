"""How a series, or its factors, moves from one period to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal

import numpy as np

from dmfm.arrays import Array, flatten
from dmfm.estimation import kalman
from dmfm.estimation.linalg import kron, multiply_modes, spectral_radius
from dmfm.estimation.multilinear import Term

Kind = Literal["mar", "var", "ar", "rw", "mean"]
Estimator = Literal["proj", "lse", "mle", "l2e", "l2e+"]

ROUNDING = 1e-9  # a random walk is not explosive
LARGE_VAR, POWERS = 100, 100


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A fitted autoregression, random walk or mean, for a series or for its factors.

    A "mar" term has a matrix for each mode, a "var" term one matrix on flattened periods, and an "ar" or "rw"
    term a weight for each cell. "mean" has no terms, only `level`.
    """

    kind: Kind
    estimator: Estimator
    terms: tuple[Term, ...] = ()
    level: Array | None = None
    covariances: tuple[Array, ...] = ()
    system: kalman.StateSpace | None = None  # present if forecasts start from the filtered state
    converged: bool = True

    @property
    def lags(self) -> int:
        return self.terms[-1].lag if self.terms else 1

    def states(self, y: Array) -> Array:
        """Return the states that forecasts start from: the observations, or their Kalman-filtered values."""
        return y if self.system is None else kalman.kalman_filter(self.system, flatten(y)).reshape(y.shape)

    def step(self, lagged: Sequence[Array]) -> Array:
        """Forecast n cases one step ahead, less `level`. `lagged[-k]` is their (n, *cells) value at lag k."""
        total = np.zeros_like(lagged[-1])
        for lag, matrices in self.terms:
            if self.kind == "mar":
                total += multiply_modes(lagged[-lag], matrices)
            elif self.kind == "var":
                total += (flatten(lagged[-lag]) @ matrices[0].T).reshape(total.shape)
            else:
                total += lagged[-lag] * matrices[0]
        return total

    def transitions(self) -> Array:
        """The (lags, n, n) matrices of the same dynamics written as a VAR."""
        blocks = [kron(a) if self.kind in ("mar", "var") else np.diag(a[0].ravel()) for _, a in self.terms]
        size = len(blocks[0]) if blocks else np.size(self.level)  # type: ignore[arg-type]
        result = np.zeros((self.lags, size, size))
        for term, block in zip(self.terms, blocks):
            result[term.lag - 1] += block
        return result

    def is_explosive(self) -> bool:
        """Whether the spectral radius exceeds 1. A large VAR uses power iteration, which is far cheaper."""
        if self.kind != "var" or self.lags > 1 or len(matrix := self.terms[0].matrices[0]) <= LARGE_VAR:
            return self.spectral_radius() > 1 + ROUNDING
        state, sizes = np.ones(len(matrix)), []
        for _ in range(POWERS):
            state = matrix @ state
            sizes.append(np.linalg.norm(state))
            state /= sizes[-1] or 1
        return bool(np.prod(sizes[POWERS // 2 :]) > 1)

    def within(self, radius: float) -> "Dynamics":
        """Return the dynamics shrunk to a spectral radius of at most `radius`; for "ar", cell by cell."""
        radii = self._radii() if self.kind == "ar" else np.array(self.spectral_radius())
        shrinkage = radius / np.maximum(radii, radius)
        terms = (Term(lag, (*matrices[:-1], matrices[-1] * shrinkage**lag)) for lag, matrices in self.terms)
        return replace(self, terms=tuple(terms))

    def _radii(self) -> Array:
        """Return the spectral radius of each cell's own autoregression."""
        weights = np.stack([matrices[0] for _, matrices in self.terms], axis=-1)[..., None, :]
        shift = np.broadcast_to(np.eye(self.lags)[:-1], (*weights.shape[:-2], self.lags - 1, self.lags))
        return np.abs(np.linalg.eigvals(np.concatenate([weights, shift], axis=-2))).max(axis=-1)

    def free_coefficients(self, ranks: Sequence[int] | None) -> int:
        if self.kind != "mar":
            return 0 if self.kind == "rw" else sum(matrices[0].size for _, matrices in self.terms)
        sizes = [len(matrix) for matrix in self.terms[0].matrices]
        each = sum(rank * (2 * size - rank) for size, rank in zip(sizes, ranks or sizes))
        return len(self.terms) * (each - len(sizes) + 1)  # the matrices of a term share one scale

    def spectral_radius(self) -> float:
        if not self.terms:
            return 0.0
        if self.kind in ("ar", "rw"):
            return float(self._radii().max())
        if len(self.terms) == 1:
            return prod(spectral_radius(matrix) for matrix in self.terms[0].matrices)
        return self._growth_rate()

    def _growth_rate(self) -> float:
        """Return the companion matrix's spectral radius, by Arnoldi iteration if the matrix is large."""
        from scipy.sparse.linalg import LinearOperator, eigs

        shape = tuple(len(matrix) for matrix in self.terms[0].matrices)
        size = self.lags * prod(shape)

        def advance(state: Array) -> Array:
            lagged = list(state.reshape(self.lags, 1, *shape))
            return np.ravel([*lagged[1:], self.step(lagged)])

        if size <= 1000:
            return spectral_radius(np.array([advance(row) for row in np.eye(size)]))
        start = np.random.default_rng(0).normal(size=size)
        if not advance(start).any():
            return 0.0
        operator = LinearOperator((size, size), advance, dtype=float)
        return float(np.abs(eigs(operator, k=2, v0=start, tol=1e-4, return_eigenvectors=False)).max())

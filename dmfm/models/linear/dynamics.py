"""How a series, or its factors, moves from one period to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from typing import Literal

import numpy as np

from dmfm.errors import counted
from dmfm.estimation import kalman, multilinear, vector
from dmfm.estimation.checks import as_ranks, require_length, require_memory
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.linalg import Array, flatten, invert_psd, kron, multiply_modes, spectral_radius
from dmfm.estimation.moments import Sample
from dmfm.estimation.multilinear import Problem, Term

Kind = Literal["mar", "var", "ar", "rw", "mean"]
Estimator = Literal["proj", "lse", "mle", "l2e", "l2e+"]

ROUNDING = 1e-9  # a random walk is not explosive
LARGE_VAR, POWERS = 100, 100


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Fitted dynamics.

    A "mar" term holds a matrix a mode, a "var" term one matrix on flattened periods, and an "ar" or "rw"
    term one weight a cell. "mean" has no terms, only a level.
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
        """What forecasts start from: the observations, or their Kalman-filtered values."""
        return y if self.system is None else kalman.kalman_filter(self.system, flatten(y)).reshape(y.shape)

    def step(self, lagged: Sequence[Array]) -> Array:
        """The next state less the level, for a batch. `lagged[-1]` is the latest, of shape (n, *cells)."""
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
        """A large VAR's eigenvalues cost more than its fit, so its powers are watched instead."""
        if self.kind != "var" or self.lags > 1 or len(matrix := self.terms[0].matrices[0]) <= LARGE_VAR:
            return self.spectral_radius() > 1 + ROUNDING
        state, sizes = np.ones(len(matrix)), []
        for _ in range(POWERS):
            state = matrix @ state
            sizes.append(np.linalg.norm(state))
            state /= sizes[-1] or 1
        return bool(np.prod(sizes[POWERS // 2 :]) > 1)

    def spectral_radius(self) -> float:
        if not self.terms:
            return 0.0
        if self.kind in ("ar", "rw"):
            weights = np.stack([matrices[0].ravel() for _, matrices in self.terms], axis=1)
            shift = np.broadcast_to(np.eye(self.lags)[:-1], (len(weights), self.lags - 1, self.lags))
            return spectral_radius(np.concatenate([weights[:, None], shift], axis=1))
        if len(self.terms) == 1:
            return prod(spectral_radius(matrix) for matrix in self.terms[0].matrices)
        return self._growth_rate()

    def _growth_rate(self) -> float:
        """The companion matrix's radius by Arnoldi iteration, since the matrix itself may not fit."""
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


def fit_dynamics(
    sample: Sample,
    kind: Kind,
    estimator: Estimator,
    lags: int,
    terms: int,
    ranks: Sequence[int] | None,
    stopping: Stopping,
    start: Sequence[Term] | None = None,
) -> Dynamics:
    """Estimate any kind of dynamics. `start` is where a "mar" iteration begins."""
    if kind == "mean":
        return Dynamics(kind, estimator, level=sample.values.mean(axis=0))
    if kind == "rw":
        return Dynamics(kind, estimator, (Term(1, (np.ones(sample.shape),)),))
    require_length(len(sample), 2 * lags + 2, f"an autoregression with {counted(lags, 'lag')}")
    if kind == "mar":
        return _fit_mar(
            sample, estimator, lags, terms, ranks and as_ranks(ranks, sample.shape), stopping, start
        )
    if kind == "ar":
        weights = list(vector.fit_ar(sample, lags))
    elif estimator == "l2e":
        cross, gram = vector.lag2_moments(sample)
        weights = [cross @ invert_psd(gram)]
    else:
        weights = vector.fit_var(sample, lags)
    return Dynamics(kind, estimator, tuple(Term(lag, (w,)) for lag, w in enumerate(weights, start=1)))


def _fit_mar(
    sample: Sample,
    estimator: Estimator,
    lags: int,
    terms: int,
    ranks: Sequence[int] | None,
    stopping: Stopping,
    start: Sequence[Term] | None,
) -> Dynamics:
    if estimator == "l2e+":
        lag2 = _fit_mar(sample, "l2e", lags, terms, ranks, stopping, None)
        if kalman.noise_is_evident(lag2.transitions()[0], flatten(sample.values)):
            return lag2
        return _fit_mar(sample, "lse", lags, terms, ranks, stopping, None)
    if estimator == "proj":
        matrices = enumerate(vector.fit_var(sample, lags), start=1)
        parts = [multilinear.project(matrix, sample.shape, lag, terms, stopping) for lag, matrix in matrices]
        found = tuple(term for part in parts for term in part.terms)
        return Dynamics("mar", estimator, found, converged=all(part.converged for part in parts))
    unknowns = lags * terms * sum(size * size for size in sample.shape)
    require_length(len(sample), lags + ceil(unknowns / sample.cells), f"estimating {unknowns:,} coefficients")
    require_memory(4 * sample.values.size, "a matrix autoregression on every cell")
    term_lags = tuple(lag for lag in range(1, lags + 1) for _ in range(terms))
    problem = Problem(partial(sample.moment, skip=lags), sample.shape, term_lags, ranks, estimator == "mle")
    if estimator == "l2e":
        start = None  # its minima compete too often for a warm start to reach a fresh fit's
        problem = multilinear.from_moments(*vector.lag2_moments(sample), sample.shape, terms, ranks)
    solution = multilinear.solve(problem, stopping, start)
    fitted = Dynamics("mar", estimator, solution.terms, None, solution.covariances, None, solution.converged)
    if estimator == "l2e":
        return replace(
            fitted, system=kalman.estimate_state_space(fitted.transitions()[0], flatten(sample.values))
        )
    return fitted

"""One alternating solver for X_t = sum over terms of A1 X_{t-lag} A2' + E_t, with any number of modes.

Least squares, maximum likelihood, reduced rank and the lag-2 estimator differ only in the moments passed
in, in whether errors are weighted, and in whether each update is cut to a rank.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.estimation.iteration import Stopping, iterate
from dmfm.estimation.linalg import Matrices, leading_eigenvectors, solve_psd, unfold
from dmfm.estimation.moments import DenseMoment, Moment

ROUGH_UPDATE = 3e-5  # the relative update at which sweeps change from single to double precision
MOST_ROUGH_SWEEPS = 100


class Term(NamedTuple):
    """One term A1 X_{t-lag} A2' of a matrix autoregression: its lag, and a matrix for each mode."""

    lag: int
    matrices: tuple[Array, ...]  # A_k; all but the last have unit Frobenius norm


class Solution(NamedTuple):
    terms: tuple[Term, ...]
    covariances: tuple[Array, ...]  # under maximum likelihood, Cov(E_t)'s Kronecker factors, up to scale
    loss: float
    converged: bool


@dataclass(frozen=True)
class Problem:
    """A matrix autoregression to be fitted, given by the moments of its series."""

    moment: Callable[[int, int], Moment]  # of X at one lag with X at another
    shape: tuple[int, ...]
    lags: tuple[int, ...]  # one for each term
    ranks: Sequence[int] | None = None
    likelihood: bool = False
    rough_moment: Callable[[int, int], Moment] | None = None  # in single precision, if that is faster


def solve(problem: Problem, stopping: Stopping, start: Sequence[Term] | None = None) -> Solution:
    """Fit a matrix autoregression by updating one coefficient matrix at a time, from `start` or identities.

    The loss has local minima. On real counts, updating the first mode first reaches better ones than the
    reverse order or the projection estimate does. Several terms have more minima, so both orders are tried.
    """
    modes = range(len(problem.shape))
    if start is not None:
        return _Alternation(problem, modes).run(start, stopping)
    halves = tuple(np.eye(size) / 2 for size in problem.shape)
    fresh = [Term(lag, halves) for lag in problem.lags]
    orders = [modes] if len(fresh) == 1 else [modes, modes[::-1]]
    return min((_Alternation(problem, order).run(fresh, stopping) for order in orders), key=lambda s: s.loss)


class _Alternation:
    """One run of the solver, which updates each term's matrices in turn, and then any error covariances."""

    def __init__(self, problem: Problem, order: range) -> None:
        self.problem, self.order = problem, order
        self.moment: Callable[[int, int], Moment]
        self.moment, self.sweeps = cache(problem.rough_moment or problem.moment), 0
        self.identity: Matrices = [None] * len(problem.shape)
        self.whiteners: list[Array | None] = list(self.identity)  # W_k' W_k inverts mode k's covariance
        sizes = problem.shape * (len(problem.lags) + problem.likelihood)
        ends = accumulate((size * size for size in sizes), initial=0)
        self.slots = [(slice(*span), size) for span, size in zip(pairwise(ends), sizes)]

    def run(self, start: Sequence[Term], stopping: Stopping) -> Solution:
        problem = self.problem
        groups = [term.matrices for term in start]
        if problem.likelihood:
            groups.append(tuple(np.eye(size) / sqrt(size) for size in problem.shape))
        vector = np.concatenate([matrix.ravel() for group in groups for matrix in group])
        sweep = self.sweep_roughly_at_first if problem.rough_moment else self.sweep
        vector, loss, converged = iterate(sweep, vector, stopping)
        self.unpack(vector)
        terms = [Term(lag, _oriented(matrices)) for lag, matrices in zip(problem.lags, self.terms)]
        terms.sort(key=lambda term: (term.lag, -np.linalg.norm(term.matrices[-1])))
        return Solution(tuple(terms), tuple(self.covariances), loss, converged)

    def unpack(self, vector: Array) -> None:
        matrices = [vector[slot].reshape(size, size) for slot, size in self.slots]
        modes, count = len(self.order), len(self.problem.lags)
        self.terms = [matrices[index * modes : (index + 1) * modes] for index in range(count)]
        self.covariances = matrices[count * modes :]

    def sweep(self, vector: Array) -> tuple[Array, float]:
        vector = vector.copy()
        self.unpack(vector)
        if self.covariances:
            self.whiteners = [_whitener(covariance) for covariance in self.covariances]
        for index, matrices in enumerate(self.terms):
            for mode in self.order:
                explained = self.update(index, mode)
            _normalise(matrices)
        if self.covariances:
            return vector, self.update_covariances()
        return vector, -explained if len(self.terms) == 1 else float(self.residual_product(0).trace())

    def sweep_roughly_at_first(self, vector: Array) -> tuple[Array, float]:
        """Do as `sweep`, but use single-precision moments until the updates near their rounding error."""
        output, loss = self.sweep(vector)
        self.sweeps += 1
        is_close = np.linalg.norm(output - vector) < ROUGH_UPDATE * np.linalg.norm(output)
        if is_close or self.sweeps > MOST_ROUGH_SWEEPS:
            self.moment = self.problem.moment
        return output, float(np.float32(loss))

    def whitened(self, matrices: Matrices) -> Matrices:
        if not self.covariances:
            return matrices
        return [a if w is None else w if a is None else w @ a for w, a in zip(self.whiteners, matrices)]

    def update(self, index: int, mode: int) -> float:
        """Refit term `index`'s matrix for `mode`, the rest fixed. Return the explained sum of squares."""
        lags, ranks = self.problem.lags, self.problem.ranks
        lag, own = lags[index], self.whitened(self.terms[index])
        cross = self.moment(0, lag).contract(mode, self.whiteners, own)
        for other, matrices in enumerate(self.terms):
            if other != index:
                overlap = self.moment(lags[other], lag).contract(mode, self.whitened(matrices), own)
                cross = cross - matrices[mode] @ overlap
        estimate = solve_psd(self.moment(lag, lag).contract(mode, own, own), cross.T).T
        self.terms[index][mode][...] = estimate
        if ranks and ranks[mode] < len(estimate):
            fitted = estimate.dot(cross.T)
            if self.covariances:
                whitener = _whitener(self.residual_product(mode))
                kept = leading_eigenvectors(whitener @ fitted @ whitener.T, ranks[mode])
                estimate = np.linalg.pinv(whitener) @ kept @ kept.T @ whitener @ estimate
            else:
                kept = leading_eigenvectors(fitted, ranks[mode])
                estimate = kept.dot(kept.T.dot(estimate))
            self.terms[index][mode][...] = estimate
        return float(np.vdot(estimate, cross))

    def residual_product(self, mode: int) -> Array:
        """Return the residuals' (d_k, d_k) sum of E_t E_t' along `mode`, with the other modes whitened."""
        parts: list[tuple[int, Array, Matrices]] = [(0, np.eye(self.problem.shape[mode]), self.whiteners)]
        parts += [(lag, -a[mode], self.whitened(a)) for lag, a in zip(self.problem.lags, self.terms)]
        total = np.zeros_like(parts[0][1])
        for i, (lag, matrix, left) in enumerate(parts):
            for j, (other_lag, other_matrix, right) in enumerate(parts[i:]):
                product = matrix @ self.moment(lag, other_lag).contract(mode, left, right) @ other_matrix.T
                total += product + product.T if j else product
        return total

    def update_covariances(self) -> float:
        """Re-estimate each covariance, scaled to unit norm; return the profile negative log-likelihood."""
        for mode in self.order:
            product = self.residual_product(mode)
            self.covariances[mode][...] = product / (np.linalg.norm(product) or 1)
            self.whiteners[mode] = whitener = _whitener(self.covariances[mode])
        scale = np.trace(whitener @ product @ whitener.T)
        volume = sum(np.linalg.slogdet(w)[1] / len(w) for w in self.whiteners if w is not None)
        return float(np.log(max(scale, np.finfo(float).tiny)) - 2 * volume)


def _whitener(covariance: Array) -> Array:
    """Return W such that W'W inverts the covariance. Directions with no variance get the smallest weight."""
    values, vectors = np.linalg.eigh(covariance)
    top = values[-1] if values[-1] > 0 else 1.0
    return (vectors / np.sqrt(np.where(values > NEGLIGIBLE * top, values, top))).T


def _normalise(matrices: Sequence[Array]) -> None:
    last = matrices[-1]
    for matrix in matrices[:-1]:
        if norm := sqrt(np.vdot(matrix, matrix)):
            matrix /= norm
            last *= norm


def _oriented(matrices: Sequence[Array]) -> tuple[Array, ...]:
    """Fix the signs, which are identified only in pairs: all but the last matrix get a positive trace."""
    signs = [-1.0 if matrix.trace() < 0 else 1.0 for matrix in matrices[:-1]]
    return tuple(sign * matrix for sign, matrix in zip([*signs, prod(signs)], matrices))


def from_moments(
    cross: Array, gram: Array, shape: tuple[int, ...], count: int, ranks: Sequence[int] | None = None
) -> Problem:
    """Build a least-squares problem of `count` lag-1 terms from cross = sum y x' and gram = sum x x'."""
    # The moment at lag 0 only shifts the loss by a constant, so any value serves.
    squares = DenseMoment(gram, shape)
    moments = {(0, 0): squares, (0, 1): DenseMoment(cross, shape), (1, 1): squares}
    return Problem(lambda a, b: moments[a, b], shape, (1,) * count, ranks)


def project(transition: Array, shape: tuple[int, ...], lag: int, count: int, stopping: Stopping) -> Solution:
    """Approximate a VAR's transition matrix by a sum of `count` Kronecker products: the PROJ estimator.

    That is least squares with an identity Gram matrix, started from singular vectors, which for two modes
    are already the answer.
    """
    pairs = DenseMoment(transition, shape).pairs.reshape(1, *(size * size for size in shape))
    bases = [np.linalg.svd(unfold(pairs, mode), full_matrices=False)[2] for mode in range(len(shape))]
    start = [
        Term(1, tuple(basis[j % len(basis)].reshape(size, size) for basis, size in zip(bases, shape)))
        for j in range(count)
    ]
    solution = solve(from_moments(transition, np.eye(len(transition)), shape, count), stopping, start)
    return solution._replace(terms=tuple(term._replace(lag=lag) for term in solution.terms))

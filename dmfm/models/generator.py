"""Simulated series from the generator of the paper's section 5.1, for any number of modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from dmfm.arrays import Array
from dmfm.errors import InputError, require_count
from dmfm.estimation.checks import as_ranks
from dmfm.estimation.linalg import kron, multiply_modes, spectral_radius


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns: X_t = U1 F_t U2' + E_t with F_t = A1 F_{t-1} A2' + xi_t, and its truth.

    Attributes
    ----------
    x : (T, d1, ..., dK), the series
    factors : (T, r1, ..., rK), times the strength lambda
    loadings, coefficients : the (d_k, r_k) matrices U_k, and the (r_k, r_k) matrices A_k

    Examples
    --------
    >>> world = dmfm.simulate(100, shape=(8, 6), ranks=(3, 2))
    >>> world.x.shape, world.factors.shape
    ((100, 8, 6), (100, 3, 2))
    """

    x: Array
    factors: Array
    loadings: tuple[Array, ...]
    coefficients: tuple[Array, ...]


def simulate(
    length: int = 1000,
    shape: Sequence[int] = (8, 8),
    ranks: Sequence[int] = (3, 3),
    *,
    snr: float = 8.0,
    rho: float = 0.9,
    seed: int = 0,
    repetition: int = 0,
) -> Simulation:
    """Draw a series with standard normal noise, as in section 5.1 of Yu, Chen, Xiao and Han.

    Parameters
    ----------
    snr : the root of E|lambda F_t|^2 / E|U1' E_t U2|^2
    rho : the spectral radius of the factors' transition
    seed : fixes the loadings, coefficients and innovation covariance
    repetition : picks one of the independent series that share those parameters

    Examples
    --------
    >>> dmfm.simulate(500, snr=2, seed=1).x.shape
    (500, 8, 8)
    """
    require_count("length", length)
    require_count("seed", seed, least=0)
    ranks = as_ranks(ranks, tuple(shape))
    if not (0 < rho < 1 and 0 < snr < np.inf):
        raise InputError(f"got rho={rho} and snr={snr}; expected 0 < rho < 1 and a positive snr")
    rng, n = np.random.default_rng(seed), prod(ranks)

    def orthogonal(size: int) -> Array:
        return np.linalg.svd(rng.normal(size=(size, size)))[0]

    loadings = tuple(orthogonal(d)[:, :r] for d, r in zip(shape, ranks))
    coefficients = [orthogonal(r) * rng.uniform(0.5, 1.5, r) @ orthogonal(r).T for r in ranks]
    coefficients = [a / np.linalg.norm(a) for a in coefficients]
    coefficients[-1] *= rho / spectral_radius(kron(coefficients))
    transition, root = kron(coefficients), orthogonal(n) * np.sqrt(np.linspace(1, 10, n))
    stationary = solve_discrete_lyapunov(transition, root @ root.T)

    rng = np.random.default_rng([seed, repetition, 1])
    states = rng.normal(size=(length, n)) @ root.T
    states[0] = np.linalg.cholesky(stationary) @ rng.normal(size=n)
    for t in range(1, length):
        states[t] += transition @ states[t - 1]
    factors = snr * np.sqrt(n / stationary.trace()) * states.reshape(length, *ranks)
    x = multiply_modes(factors, loadings) + rng.normal(size=(length, *shape))
    return Simulation(x, factors, loadings, tuple(coefficients))

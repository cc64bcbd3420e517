"""The state-space form of section 3.3: y_t = f_t + zeta_t and f_t = Phi f_{t-1} + xi_t.

The filter starts at zero with its steady-state covariance, so its gain is constant.
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.estimation.linalg import clip_psd, solve_psd

INNOVATION_FLOOR = 0.01  # as a share of the mean residual variance; keeps the filter stable
NEGATIVE_SHARE = 0.1  # of the variance: the most that sampling error alone should make negative


class StateSpace(NamedTuple):
    transition: Array  # Phi
    innovation_covariance: Array  # of xi
    noise_covariance: Array  # of zeta
    gain: Array
    prediction_covariance: Array  # of f_t, given y up to t - 1


def estimate_state_space(transition: Array, y: Array) -> StateSpace:
    """Return the state-space model, with innovation and noise covariances estimated from (T, n) data y."""
    g0, g1 = _residual_autocovariances(transition, y)
    noise = clip_psd(_noise_covariance(transition, g1))
    innovation = clip_psd(g0 - noise - transition @ noise @ transition.T)
    floor = INNOVATION_FLOOR * g0.trace() / len(g0) * np.eye(len(g0))
    return state_space(transition, innovation + floor, noise)


def state_space_as_printed(transition: Array, y: Array) -> StateSpace:
    """Do as `estimate_state_space`, by the paper's formulas with no safeguard. This filter can diverge."""
    g0, g1 = _residual_autocovariances(transition, y)
    noise = clip_psd(_printed_noise(transition, g1))
    return state_space(transition, clip_psd(g0 - noise - transition @ noise @ transition.T), noise)


def noise_is_identified(transition: Array, y: Array) -> bool:
    """Return whether the noise covariance estimated from y is below y's variance and nearly semi-definite."""
    values = np.linalg.eigvalsh(_noise_covariance(transition, _residual_autocovariances(transition, y)[1]))
    total = np.vdot(y, y) / len(y)
    return bool(values[values > 0].sum() < total and -values[values < 0].sum() < NEGATIVE_SHARE * total)


def signal_to_noise(transition: Array, y: Array) -> float:
    """Return sqrt(E|f|^2 / E|zeta|^2) for (T, n) data y = f + zeta. It is infinite if y shows no noise."""
    noise = _noise_covariance(transition, _residual_autocovariances(transition, y)[1]).trace()
    return float(np.sqrt(max(np.vdot(y, y) / len(y) / noise - 1, 0))) if noise > 0 else np.inf


def noise_is_evident(transition: Array, y: Array) -> bool:
    """Return whether y shows measurement noise, by the L2E+ rule: its estimated covariance is definite."""
    noise = _printed_noise(transition, _residual_autocovariances(transition, y)[1])
    return bool(np.linalg.eigvalsh(noise + noise.T)[0] > 0)


def _printed_noise(transition: Array, g1: Array) -> Array:
    return -np.linalg.pinv(transition) @ g1


def _residual_autocovariances(transition: Array, y: Array) -> tuple[Array, Array]:
    w = y[1:] - y[:-1] @ transition.T
    return w.T @ w / len(w), w[1:].T @ w[:-1] / len(w)


def _noise_covariance(transition: Array, g1: Array) -> Array:
    """Estimate the noise covariance Z by symmetric least squares on Phi Z = -G1, the lag-1 autocovariance.

    The paper symmetrises -Phi^-1 G1, which multiplies sampling error by Phi's condition number: near
    20,000 on real counts.
    """
    values, basis = np.linalg.eigh(transition.T @ transition)
    right = -basis.T @ transition.T @ g1 @ basis
    sums = values[:, None] + values
    solved = np.divide(right + right.T, sums, out=np.zeros_like(sums), where=sums > NEGLIGIBLE * values[-1])
    return basis @ solved @ basis.T


def state_space(transition: Array, innovation_covariance: Array, noise_covariance: Array) -> StateSpace:
    """Return the model with its steady-state Kalman gain and prediction covariance.

    The Riccati equation is solved by doubling, in a form that allows a singular noise covariance.
    y_t - Phi y_{t-1} is a moving average with autocovariances G0 and G1, so the covariance S of the
    one-step errors solves S + G1 S^-1 G1' = G0.
    """
    coupling = noise_covariance @ transition.T
    errors = innovation_covariance + noise_covariance + transition @ coupling
    dual, size = np.zeros_like(errors), len(errors)
    for _ in range(60):
        solved = solve_psd(errors - dual, np.hstack([coupling, coupling.T]))
        correction = coupling.T @ solved[:, :size]
        errors, dual = errors - correction, dual + coupling @ solved[:, size:]
        coupling = coupling @ solved[:, :size]
        if correction.trace() <= 1e-15 * errors.trace():
            break
    prediction = errors - noise_covariance
    gain = solve_psd(errors, prediction).T
    return StateSpace(transition, innovation_covariance, noise_covariance, gain, prediction)


def kalman_filter(system: StateSpace, y: Array) -> Array:
    """Return the (T, n) filtered states: the expectation of each f_t given the observations y up to t."""
    return _recurse(system.transition - system.gain @ system.transition, y @ system.gain.T)


def kalman_smoother(system: StateSpace, y: Array) -> Array:
    """Return the (T, n) smoothed states: the expectation of each f_t given all the observations y."""
    prediction = system.prediction_covariance
    back = solve_psd(prediction, system.transition @ (prediction - system.gain @ prediction)).T
    inputs = kalman_filter(system, y)
    inputs[:-1] -= inputs[:-1] @ (back @ system.transition).T
    return _recurse(back, inputs[::-1].copy())[::-1]


def _recurse(matrix: Array, states: Array) -> Array:
    """Overwrite the (T, n) inputs u_t in `states` with s_t = matrix @ s_{t-1} + u_t, in log2(T) products."""
    reach, power = 1, matrix.T.copy()
    while reach < len(states) and np.abs(power).max() > 1e-16:
        states[reach:] += states[:-reach] @ power
        reach, power = 2 * reach, power @ power
    return states

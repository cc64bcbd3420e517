"""The weights of the ensemble's members, from their latest errors at the same step.

With A the exponentially weighted sum of the products of the members' errors, the weights w minimise w'Aw,
shrunk toward the prior by a ridge. The ridge grows with the step, since errors further ahead overlap. The
weights are then clipped at zero and scaled to add up to one.
"""

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE
from dmfm.time.periods import Integers

PRIOR = {"tracker": 0.57, "factors": 0.43, "latest": 0.0, "plain": 0.0}
MEMORY, RATE = 24, 0.1  # the periods whose errors count, and the share forgotten in each
SHRINKAGE, LEAST_SHRINKAGE = 0.3, 0.05  # the ridge: a share of a member's distance from the prior, plus this


def alone(chosen: str) -> Array:
    """Return the weights that leave the forecast to one member."""
    return np.array([float(member == chosen) for member in PRIOR])


def member_weights(errors: Array, known_from: Integers, cutoffs: Integers, step: int) -> Array:
    """Return (cutoffs, members) weights from (n, members, cells) errors, each known from some cutoff on."""
    prior = np.array(list(PRIOR.values()))
    age = cutoffs[:, None] - known_from
    decay = np.where((age >= 0) & (age < MEMORY), (1 - RATE) ** np.abs(age), 0)
    # Normalise each period, or the busiest hours and the most unusual days would decide the weights.
    products = _relative(np.tensordot(decay, _relative(errors @ errors.swapaxes(1, 2), prior), 1), prior)

    toward = np.eye(len(prior)) - prior[:, None]  # column m leads from the prior to member m
    gram = toward.T @ products @ toward
    penalties = SHRINKAGE * np.sqrt(step) * np.diagonal(gram, axis1=1, axis2=2) + LEAST_SHRINKAGE
    ridge = penalties[..., None] * np.eye(len(prior))
    moves = np.linalg.solve(gram + ridge, -(toward.T @ products @ prior)[..., None])[..., 0]
    weights = np.maximum(prior + moves @ toward.T, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def _relative(products: Array, prior: Array) -> Array:
    """Divide the products by the squared error of the forecast that has the prior weights."""
    return products / (products @ prior @ prior + NEGLIGIBLE)[:, None, None]

"""The fixed-point iteration behind every alternating estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from dmfm.arrays import Array
from dmfm.errors import InputError, require_count

MEMORY = 8  # past updates that an extrapolation combines
SETTLED = 0.01  # extrapolating from updates larger than this can jump to another local minimum


@dataclass(frozen=True)
class Stopping:
    """When an iteration stops: at a relative change below `tol`, or after `max_iter` passes."""

    tol: float = 1e-6
    max_iter: int = 3000

    def __post_init__(self) -> None:
        require_count("max_iter", self.max_iter)
        if not self.tol >= 0:
            raise InputError(f"tol is {self.tol!r}; expected a small positive number")


def iterate(
    sweep: Callable[[Array], tuple[Array, float]], start: Array, stopping: Stopping, patience: float = inf
) -> tuple[Array, float, bool]:
    """Repeat `sweep`, which maps a vector to a better one and its loss. Return (vector, loss, converged).

    Anderson acceleration extrapolates from the last few sweeps. An extrapolation that raises the loss is
    thrown away, so the loss never rises. It gives up once `patience` sweeps have failed to halve the update.
    """
    outputs, updates = np.empty((2, MEMORY, start.size))
    ones = np.ones(MEMORY)
    trial, best, best_loss, stored = start, start, inf, 0
    milestone, reached = inf, 0
    for count in range(stopping.max_iter):
        output, loss = sweep(trial)
        if trial is not best and not loss <= best_loss + 1e-10 * abs(best_loss):
            trial, stored = best, 0
            continue
        update = output - trial
        change, size = sqrt(update.dot(update)), sqrt(output.dot(output))
        trial = best = output
        best_loss = loss
        if change <= stopping.tol * size:
            return best, best_loss, True
        if change < milestone / 2:
            milestone, reached = change, count
        elif count - reached >= patience:
            break
        if change > SETTLED * size and stored < 2:
            stored = 0
            continue
        outputs[stored % MEMORY], updates[stored % MEMORY] = output, update
        stored += 1
        if (used := min(stored, MEMORY)) > 1:
            gram = updates[:used].dot(updates[:used].T)
            gram.flat[:: used + 1] *= 1 + 1e-10
            _, weights, failed = lapack.dposv(gram, ones[:used])
            if not failed:
                trial = (weights / weights.sum()).dot(outputs[:used])
    return best, best_loss, False

"""Estimate the tracker's coefficients by a ridge regression that all routes share.

Each coefficient is shrunk toward zero twice over: by a few periods' worth of its own term, so that a term
seen on a few days counts for little, and by the error itself, so that a term of rounding noise counts for
nothing.
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.smoothing import discount
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.coverage import route_sizes
from dmfm.models.dmfmx.patterns import PRECISION, trailing_means
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.tracker import Tracker
from dmfm.models.dmfmx.weights import PASSES


class TrackerParameters(NamedTuple):
    coefficients: Array  # (fitted steps, terms)
    sizes: Array  # (origins, destinations): each route's usual size


def learn_tracker(y: Array, slots: Slots, steps: Integers, constants: Constants) -> TrackerParameters:
    """Estimate the coefficients for these steps ahead."""
    span = int(constants.training_periods * slots.per_day**constants.training_power)
    first = min(max(slots.burn_in + 1, len(y) - span), len(y))
    routes, route_weights = _sample(
        np.nansum(y[-constants.training_periods :], axis=0).ravel(), constants.training_routes
    )
    sizes = route_sizes(y)
    tracker = Tracker(y, sizes, slots, np.arange(first, len(y)), routes, constants)
    return TrackerParameters(np.array([_coefficients(tracker, step, route_weights) for step in steps]), sizes)


def _sample(sizes: Array, most: int) -> tuple[Integers, Array]:
    """Sample routes systematically, in proportion to their size. Return them and their sampling weights."""
    if len(sizes) <= most:
        return np.arange(len(sizes)), np.ones(len(sizes))
    odds = (sizes + NEGLIGIBLE) / (sizes + NEGLIGIBLE).sum()
    drawn = np.searchsorted(np.cumsum(odds), (np.arange(most) + 0.5) / most)
    routes, times = np.unique(drawn, return_counts=True)
    return routes, times / (most * odds[routes])


def _coefficients(tracker: Tracker, step: int, route_weights: Array) -> Array:
    """Fit a ridge regression that gives less weight to old and outlying periods."""
    products, targets = _products(tracker, step, route_weights)
    coefficients = np.zeros(products.shape[1] - 1)
    if not len(targets):
        return coefficients
    per_day, constants = tracker.slots.per_day, tracker.constants
    recency = 0.5 ** (
        (targets[-1] - targets) / (constants.tracker_half_life * per_day**constants.half_life_power)
    )
    noise = np.maximum(tracker.usual_volumes[targets], constants.quiet_volume) ** constants.noise_power
    squares = np.diagonal(products, axis1=1, axis2=2)[:, :-1].astype(float)
    for _ in range(PASSES):
        contrast = np.append(-coefficients, 1)
        sizes = products @ contrast @ contrast / noise
        weights = recency * discount(sizes, constants.tracker_outlying * float(np.median(sizes)))
        total, mass = np.tensordot(weights, products, 1), weights[:, None] * squares
        active_size = np.sum(mass**2, axis=0) / (mass.sum(axis=0) + NEGLIGIBLE)
        mean_error = total[-1, -1] / weights.sum()
        ridge = (
            constants.term_penalty * np.sqrt(per_day) * active_size
            + constants.tracker_error_penalty * step * mean_error
        )
        coefficients = solve_psd(total[:-1, :-1] + np.diag(ridge), total[:-1, -1:])[:, 0]
    return coefficients


def _products(tracker: Tracker, step: int, route_weights: Array) -> tuple[Array, Integers]:
    """Return the cross products of terms and error at each cutoff with a known target, and the targets."""
    known = np.arange(max(0, len(tracker.cutoffs) - step + 1))
    known = known[~np.isnan(tracker.totals[tracker.cutoffs[known] + step - 1])]
    cutoffs = tracker.cutoffs[known]
    trips, shares, network, profiles = tracker.terms(step, known)
    targets = cutoffs + step - 1
    # Errors are relative to the level, so that the periods after a collapse still count.
    lately = trailing_means(tracker.totals, tracker.slots.burn_in)[targets]
    level = np.maximum(tracker.level.anchor[cutoffs], lately)[:, None] + NEGLIGIBLE
    counts = tracker.counts[targets]
    roots = np.sqrt(route_weights) * (~np.isnan(counts) & (shares > 0))
    scale = (roots * trips / level).astype(PRECISION)[:, None]
    error = roots * (np.nan_to_num(counts) - trips * shares) / level
    base = scale * shares[:, None]
    parts = [base, base * tracker.deviations[known], scale * profiles, error[:, None]]
    rows = np.concatenate(parts, axis=1, dtype=PRECISION)
    products = rows @ rows.swapaxes(1, 2)
    # A deviation of the network multiplies the base, so its products follow from those of the base.
    source = np.append(np.zeros(network.shape[1], int), np.arange(1, rows.shape[1]))
    factors = np.hstack([network, np.ones((len(rows), rows.shape[1] - 1))])
    return products[:, source[:, None], source] * factors[:, :, None] * factors[:, None], targets

"""Estimate the tracker's coefficients by a ridge regression that all routes share.

Each coefficient is shrunk toward zero twice over: by a few periods' worth of its own term, so that a term
seen on a few days counts for little, and by the error itself, so that a term of rounding noise counts for
nothing.
"""

from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE, solve_psd
from dmfm.estimation.smoothing import discount
from dmfm.models.dmfmx.coverage import route_sizes
from dmfm.models.dmfmx.patterns import PRECISION, trailing_means
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.tracker import Tracker
from dmfm.time.periods import Integers

TRAINING_PERIODS, TRAINING_ROUTES = 300, 400  # the most that the coefficients are estimated from
HALF_LIFE = 200
# Within a day, the training span and the half-life grow as these powers of the periods in a day.
TRAINING_POWER, HALF_LIFE_POWER = 0.2, 0.6
TERM_PENALTY = 2  # prior weight of a zero coefficient, in days on which its term is active
ERROR_PENALTY = 0.3  # the same, in periods' squared errors, for each step ahead
OUTLYING, PASSES = 1.5, 2  # a period counts for less once its squared error is this many times the median
QUIET = 0.3  # the relative volume below which errors are no longer expected to shrink
NOISE_POWER = 1.5  # squared errors grow as this power of the volume


class TrackerParameters(NamedTuple):
    coefficients: Array  # (fitted steps, terms)
    sizes: Array  # (origins, destinations): each route's usual size


def learn_tracker(y: Array, slots: Slots, steps: Integers) -> TrackerParameters:
    """Estimate the coefficients for these steps ahead."""
    span = int(TRAINING_PERIODS * slots.per_day**TRAINING_POWER)
    first = min(max(slots.burn_in + 1, len(y) - span), len(y))
    routes, route_weights = _sample(np.nansum(y[-TRAINING_PERIODS:], axis=0).ravel())
    sizes = route_sizes(y)
    tracker = Tracker(y, sizes, slots, np.arange(first, len(y)), routes)
    return TrackerParameters(np.array([_coefficients(tracker, step, route_weights) for step in steps]), sizes)


def _sample(sizes: Array) -> tuple[Integers, Array]:
    """Sample routes systematically, in proportion to their size. Return them and their sampling weights."""
    if len(sizes) <= TRAINING_ROUTES:
        return np.arange(len(sizes)), np.ones(len(sizes))
    odds = (sizes + NEGLIGIBLE) / (sizes + NEGLIGIBLE).sum()
    drawn = np.searchsorted(np.cumsum(odds), (np.arange(TRAINING_ROUTES) + 0.5) / TRAINING_ROUTES)
    routes, times = np.unique(drawn, return_counts=True)
    return routes, times / (TRAINING_ROUTES * odds[routes])


def _coefficients(tracker: Tracker, step: int, route_weights: Array) -> Array:
    """Fit a ridge regression that gives less weight to old and outlying periods."""
    products, targets = _products(tracker, step, route_weights)
    coefficients = np.zeros(products.shape[1] - 1)
    if not len(targets):
        return coefficients
    per_day = tracker.slots.per_day
    recency = 0.5 ** ((targets[-1] - targets) / (HALF_LIFE * per_day**HALF_LIFE_POWER))
    noise = np.maximum(tracker.usual_volumes[targets], QUIET) ** NOISE_POWER
    squares = np.diagonal(products, axis1=1, axis2=2)[:, :-1].astype(float)
    for _ in range(PASSES):
        contrast = np.append(-coefficients, 1)
        sizes = products @ contrast @ contrast / noise
        weights = recency * discount(sizes, OUTLYING * float(np.median(sizes)))
        total, mass = np.tensordot(weights, products, 1), weights[:, None] * squares
        active_size = np.sum(mass**2, axis=0) / (mass.sum(axis=0) + NEGLIGIBLE)
        mean_error = total[-1, -1] / weights.sum()
        ridge = TERM_PENALTY * np.sqrt(per_day) * active_size + ERROR_PENALTY * step * mean_error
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

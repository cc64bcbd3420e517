"""DMFMX's tracker: a seasonal profile in proportion to the level, corrected by one pooled regression.

    base      = anchor * volume(slot) * share(route, slot)
    forecast  = base + base * (b' deviations) + c' (other profiles - base)

The anchor is the network's level. The deviations are those of the network, the origin, the destination and
the route from their profiles, each at five smoothing rates. All routes share the coefficients b and c, which
are estimated for a few steps ahead.
"""

from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE, solve_psd
from dmfm.estimation.smoothing import discount
from dmfm.models.dmfmx.levels import NetworkLevel, Smoother
from dmfm.models.dmfmx.patterns import PRECISION, Expected, SeasonalProfile, relative_volumes, trailing_means
from dmfm.models.dmfmx.slots import UNKNOWN, Slots
from dmfm.time.calendar import Mask
from dmfm.time.periods import Integers

VOLUME_PRIOR, SHARE_PRIOR = 0.1, 2.5  # prior weights, in observations, of the coarser seasonal mean
SMALL_ROUTE = 0.1  # deviations are damped on routes that expect less than this share of the mean route
MAX_DEVIATION = 2
STEP_RATIO = 3  # between the steps that have coefficients of their own
TRAINING_PERIODS, TRAINING_ROUTES = 300, 400  # the most that the coefficients are estimated from
HALF_LIFE = 200
PENALTY = 4  # prior weight, in periods, of zero coefficients
OUTLYING, PASSES = 1.5, 2  # a period counts for less once its squared error is this many times the median
QUIET = 0.3  # the relative volume below which errors are no longer expected to shrink
SHUT = 0.05  # the relative volume below which the network counts as shut
NOISE_POWER = 1.5  # squared errors grow as this power of the volume


class Terms(NamedTuple):
    """The regression's inputs for forecasting one step from several cutoffs."""

    trips: Array  # (cutoffs, 1): the network's expected total
    shares: Array  # (cutoffs, routes)
    network: Array  # (cutoffs, k): a drift, and the deviations that all routes share
    profiles: Array  # (cutoffs, k, routes): the other profiles' shares, less `shares`


class Tracker:
    """The profiles and levels of chosen routes of a gap-free (T, origins, destinations) series."""

    def __init__(self, y: Array, slots: Slots, cutoffs: Integers, routes: Integers) -> None:
        self.slots, self.cutoffs, self.totals = slots, cutoffs, y.sum(axis=(1, 2))
        rows, columns = np.divmod(routes, y.shape[2])
        self.counts = y[:, rows, columns]
        series = np.hstack([self.counts, y.sum(axis=2), y.sum(axis=1)])
        self._ends = (len(routes) + rows, len(routes) + y.shape[1] + columns)  # as positions among the series

        volumes, is_used = relative_volumes(self.totals, slots), self.totals > 0
        shares = series / np.where(is_used, self.totals, 1)[:, None]
        self._volumes = SeasonalProfile(volumes[:, None], np.ones(len(y)), slots, VOLUME_PRIOR)
        self._shares = SeasonalProfile(shares, is_used * np.sqrt(np.minimum(volumes, 1)), slots, SHARE_PRIOR)

        periods = np.arange(len(y))
        seen = periods + (periods < slots.burn_in)  # at first, each period is its own profile
        self.usual_volumes = Expected(self._volumes, seen, periods).usual[:, 0].astype(float)
        self.breaks, smoother = self._detect_breaks()
        self.level = NetworkLevel.of(self.totals, self.usual_volumes, smoother, slots.per_day)
        profile = self.usual_volumes[:, None] * Expected(self._shares, seen, periods).usual
        sums = smoother.sums(np.hstack([series, profile], dtype=PRECISION), cutoffs)
        counts, expected = np.split(sums, 2, axis=2)
        self.deviations = self._deviations(counts, expected, y[0].size)

    def _detect_breaks(self) -> tuple[Mask, Smoother]:
        """Detect level shifts. Only for weekly or longer periods: one unusual day is more often weather."""
        smoother = Smoother.of(self.usual_volumes, self.slots)
        if not self.slots.spans_days:
            return np.zeros(len(self.totals), bool), smoother
        level = NetworkLevel.of(self.totals, self.usual_volumes, smoother, self.slots.per_day)
        breaks = level.breaks(self.totals, self.usual_volumes)
        return breaks, smoother.restarted(breaks)

    def _deviations(self, counts: Array, profile: Array, all_routes: int) -> Array:
        """Return (cutoffs, 3 * rates, routes): origin, destination and route deviations from the network."""
        expected = profile * self.level.levels[self.cutoffs, :, None].astype(profile.dtype)
        damping = SMALL_ROUTE * self.level.anchor[self.cutoffs, None, None] / all_routes + NEGLIGIBLE
        relative = np.minimum((counts - expected) / (expected + damping.astype(profile.dtype)), MAX_DEVIATION)
        origins, destinations = (relative[..., end] for end in self._ends)
        return np.concatenate([origins, destinations, self._of_routes(relative)], axis=1)

    def _of_routes(self, series: Array) -> Array:
        return series[..., : self.counts.shape[1]]

    def terms(self, step: int, chosen: slice = slice(None)) -> Terms:
        cutoffs = self.cutoffs[chosen]
        targets, anchor = cutoffs + step - 1, self.level.anchor[cutoffs, None]
        volume, share = Expected(self._volumes, cutoffs, targets), Expected(self._shares, cutoffs, targets)
        rescaled = self._rescaled(share.overall, share.usual)
        others = [share.recent, share.by_kind, share.recent_by_kind, share.overall, rescaled]
        if self.slots.per_day > 1:
            around = share.either_side
            others += [share.by_hour, around, self._rescaled(around, share.by_kind)]
        usual = self._of_routes(share.usual)
        profiles = np.stack([self._of_routes(other) - usual for other in others], axis=1)
        trips = anchor * volume.usual

        year_before = self.slots.year_before[targets]
        innovation = self.level.innovations[np.where(year_before < cutoffs, year_before, UNKNOWN) + 1]
        volumes = np.hstack([volume.recent, volume.by_kind, volume.recent_by_kind]) - volume.usual
        relative = np.minimum(volumes / (volume.usual + NEGLIGIBLE), MAX_DEVIATION)
        drift = np.ones(len(cutoffs))
        network = np.column_stack([drift, self.level.deviations[cutoffs], innovation, relative])
        return Terms(trips, usual, network, profiles)

    def is_shut(self, step: int, chosen: slice) -> Mask:
        """For each cutoff, whether the network usually has next to no trips at the target's time."""
        cutoffs = self.cutoffs[chosen]
        return Expected(self._volumes, cutoffs, cutoffs + step - 1).usual[:, 0] < SHUT

    def _rescaled(self, shares: Array, margins: Array) -> Array:
        """Rescale the routes' `shares` to the origin and destination shares in `margins`."""
        change = margins / (shares + NEGLIGIBLE)
        return self._of_routes(shares) * change[:, self._ends[0]] * change[:, self._ends[1]]

    def forecast(self, coefficients: Array, step: int, chosen: slice = slice(None)) -> Array:
        """Return the (cutoffs, routes) forecast of one step, given that step's coefficients."""
        trips, shares, network, profiles = self.terms(step, chosen)
        ends = np.cumsum([network.shape[1], self.deviations.shape[1]])
        shared, own, other = np.split(coefficients.astype(PRECISION), ends)
        correction = (1 + network @ shared).astype(PRECISION)[:, None] + own @ self.deviations[chosen]
        return np.maximum(trips.astype(PRECISION) * (shares * correction + other @ profiles), 0)


class TrackerParameters(NamedTuple):
    steps: Integers
    coefficients: Array  # (steps, terms)

    def at(self, step: int) -> Array:
        """Interpolate the coefficients in log(step). Beyond the last fitted step, use that step's."""
        shares = [np.interp(np.log(step), np.log(self.steps), unit) for unit in np.eye(len(self.steps))]
        return shares @ self.coefficients


def learn_tracker(y: Array, slots: Slots, season: int) -> TrackerParameters:
    """Estimate the coefficients for a few steps ahead, the farthest of which is `season`."""
    steps = np.unique([*STEP_RATIO ** np.arange(int(np.log(season) / np.log(STEP_RATIO) + 0.5)), season])
    first = min(max(slots.burn_in + 1, len(y) - int(TRAINING_PERIODS * slots.per_day**0.2)), len(y))
    routes, route_weights = _sample(y[-TRAINING_PERIODS:].mean(axis=0).ravel())
    tracker = Tracker(y, slots, np.arange(first, len(y)), routes)
    return TrackerParameters(steps, np.array([_coefficients(tracker, step, route_weights) for step in steps]))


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
    weights = recency = 0.5 ** ((targets[-1] - targets) / (HALF_LIFE * per_day**0.6))
    noise = np.maximum(tracker.usual_volumes[targets], QUIET) ** NOISE_POWER
    for _ in range(PASSES):
        contrast = np.append(-coefficients, 1)
        sizes = products @ contrast @ contrast / noise
        weights = recency * discount(sizes, OUTLYING * float(np.median(sizes)))
        total = np.tensordot(weights, products, 1)
        ridge = total.diagonal()[:-1] * PENALTY * np.sqrt(per_day) / recency.sum()
        coefficients = solve_psd(total[:-1, :-1] + np.diag(ridge), total[:-1, -1:])[:, 0]
    return coefficients


def _products(tracker: Tracker, step: int, route_weights: Array) -> tuple[Array, Integers]:
    """Return the cross products of terms and error at each cutoff with a known target, and the targets."""
    known = slice(max(0, len(tracker.cutoffs) - step + 1))
    cutoffs = tracker.cutoffs[known]
    trips, shares, network, profiles = tracker.terms(step, known)
    targets = cutoffs + step - 1
    # Errors are relative to the level, so that the periods after a collapse still count.
    lately = trailing_means(tracker.totals, tracker.slots.burn_in)[targets]
    level = np.maximum(tracker.level.anchor[cutoffs], lately)[:, None] + NEGLIGIBLE
    scale = (np.sqrt(route_weights) * trips / level).astype(PRECISION)[:, None]
    error = np.sqrt(route_weights) * (tracker.counts[targets] - trips * shares) / level
    base = scale * shares[:, None]
    parts = [base, base * tracker.deviations[known], scale * profiles, error[:, None]]
    rows = np.concatenate(parts, axis=1, dtype=PRECISION)
    products = rows @ rows.swapaxes(1, 2)
    # A deviation of the network multiplies the base, so its products follow from those of the base.
    source = np.append(np.zeros(network.shape[1], int), np.arange(1, rows.shape[1]))
    factors = np.hstack([network, np.ones((len(rows), rows.shape[1] - 1))])
    return products[:, source[:, None], source] * factors[:, :, None] * factors[:, None], targets

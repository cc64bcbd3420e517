"""DMFMX's tracker: a seasonal profile in proportion to the level, corrected by one pooled regression.

    base      = anchor * volume(slot) * share(route, slot)
    forecast  = base + base * (b' deviations) + c' (other profiles - base)

The anchor is the network's level. The deviations are those of the network, the origin, the destination and
the route from their profiles, each at five smoothing rates. All routes share the coefficients b and c.

Estimate the tracker's coefficients by a ridge regression that all routes share.

Each coefficient is shrunk toward zero twice over: by a few periods' worth of its own term, so that a term
seen on a few days counts for little, and by the error itself, so that a term of rounding noise counts for
nothing.
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, Mask, flatten
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.smoothing import discount
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.coverage import covered_totals, route_sizes
from dmfm.models.dmfmx.levels import STEADY, NetworkLevel, Smoother, YearShape
from dmfm.models.dmfmx.patterns import PRECISION, Expected, SeasonalProfile, relative_volumes, trailing_means
from dmfm.models.dmfmx.regression import PASSES, leniency, saturating
from dmfm.models.dmfmx.slots import UNKNOWN, Slots

FAST_RATES = 3  # the first smoothing rates, at which riders who went one way are expected back


class Terms(NamedTuple):
    """The regression's inputs for forecasting one step from several cutoffs."""

    trips: Array  # (cutoffs, 1): the network's expected total
    shares: Array  # (cutoffs, routes)
    network: Array  # (cutoffs, k): a drift, and the deviations that all routes share
    profiles: Array  # (cutoffs, k, routes): the other profiles' shares, less `shares`


class Tracker:
    """The profiles and levels of chosen routes of a (T, origins, destinations) series, with NaN in its gaps.

    It follows these series, side by side: the routes, then every origin, then every destination.
    """

    def __init__(
        self, y: Array, sizes: Array, slots: Slots, cutoffs: Integers, routes: Integers, constants: Constants
    ) -> None:
        self.slots, self.cutoffs, self.constants, self._all_routes = slots, cutoffs, constants, y[0].size
        self.usual_trips = float(sizes.sum())  # in a period
        rows, columns = np.divmod(routes, y.shape[2])
        self.counts = flatten(y).take(routes, axis=1)
        origins, destinations = len(routes), len(routes) + y.shape[1]  # where they start among the series
        self._ends = (origins + rows, destinations + columns)
        has_way_back = slots.per_day > 1 and y.shape[1] == y.shape[2]
        self._ends_back = (origins + columns, destinations + rows) if has_way_back else ()

        network, *places = (covered_totals(y, sizes, axis) for axis in ((1, 2), 2, 1))
        series = np.hstack(
            [np.nan_to_num(self.counts), *(totals.values for totals in places)], dtype=PRECISION
        )
        coverage = np.hstack([~np.isnan(self.counts), *(totals.coverage for totals in places)])
        if (coverage == coverage[:, :1]).all():  # one column of weights then serves all the series
            coverage = coverage[:, :1]
        self.totals = np.where(network.coverage > 0, network.values, np.nan)[:, 0]
        volumes = relative_volumes(self.totals, slots, constants)
        self._follow_series(series, coverage, volumes, self._follow_network(volumes))

    def _follow_network(self, volumes: Array) -> Smoother:
        """Estimate the profile and level of the network's total. Return the smoother of all the levels."""
        slots, constants, is_known = self.slots, self.constants, ~np.isnan(self.totals)
        priors = (
            constants.kind_prior + constants.kind_prior_trips / self.usual_trips,
            constants.volume_prior + constants.slot_prior_trips / self.usual_trips,
        )
        self._volumes = SeasonalProfile(
            volumes[:, None], is_known[:, None], self.totals, slots, priors, constants
        )
        self.usual_volumes = self._in_sample(self._volumes)[:, 0].astype(float)
        self.breaks, smoother = self._detect_breaks(
            Smoother.of(self.usual_volumes, is_known, slots, constants)
        )
        self.level = NetworkLevel.of(self.totals, self.usual_volumes, smoother, slots.per_day, constants)
        self._year_shape = YearShape(self.totals, self.usual_volumes, slots, constants)
        return smoother

    def _follow_series(self, series: Array, coverage: Array, volumes: Array, smoother: Smoother) -> None:
        """Estimate each series' share of the network, and its deviations from that share."""
        is_used = self.totals[:, None] > 0
        shares = series / np.where(is_used, self.totals[:, None], 1).astype(PRECISION)
        weights = is_used * np.sqrt(np.minimum(volumes, 1))[:, None] * coverage
        priors = self.constants.kind_prior, self.constants.share_prior
        self._shares = SeasonalProfile(shares, weights, self.totals, self.slots, priors, self.constants)
        usual = self._in_sample(self._shares)
        # A series that has just opened has no profile to deviate from.
        is_compared = (coverage > 0) & (np.cumsum(coverage > 0, axis=0) > self.slots.per_day)
        pairs = [series * is_compared, self.usual_volumes[:, None] * usual * is_compared]
        counts, expected = np.split(smoother.sums(np.hstack(pairs, dtype=PRECISION), self.cutoffs), 2, axis=2)
        self.deviations = self._deviations(counts, expected)
        if self.slots.per_day == 1:
            relative = (
                (shares - usual) * is_compared / (usual + self.constants.small_route / self._all_routes)
            )
            self._surprises = np.clip(relative, *self.constants.surprise_range)

    def _in_sample(self, profile: SeasonalProfile) -> Array:
        """Return each period's usual value, from the periods before it. At first, each is its own."""
        periods = np.arange(len(self.totals))
        return Expected(profile, periods + (periods < self.slots.burn_in), periods).usual

    def _detect_breaks(self, smoother: Smoother) -> tuple[Mask, Smoother]:
        """Detect level shifts. Only for weekly or longer periods: one unusual day is more often weather."""
        if not self.slots.spans_days:
            return np.zeros(len(self.totals), bool), smoother
        level = NetworkLevel.of(self.totals, self.usual_volumes, smoother, self.slots.per_day, self.constants)
        breaks = level.breaks(self.totals, self.usual_volumes, self.constants)
        return breaks, smoother.restarted(breaks)

    def _deviations(self, counts: Array, profile: Array) -> Array:
        """Return (cutoffs, k, routes): the deviations of each route and its ends from the network."""
        expected = profile * self.level.levels[self.cutoffs, :, None].astype(profile.dtype)
        damping = (
            self.constants.small_route * self.level.anchor[self.cutoffs, None, None] / self._all_routes
            + NEGLIGIBLE
        )
        relative = np.minimum(
            (counts - expected) / (expected + damping.astype(profile.dtype)), self.constants.largest_deviation
        )
        back = [relative[:, :FAST_RATES].take(end, axis=2) for end in self._ends_back]
        return np.concatenate([*self._at_ends(relative), self._of_routes(relative), *back], axis=1)

    def _of_routes(self, series: Array) -> Array:
        return series[..., : self.counts.shape[1]]

    def _at_ends(self, series: Array) -> list[Array]:
        """Return the series of each route's origin, and those of its destination."""
        return [series.take(end, axis=-1) for end in self._ends]

    def terms(self, step: int, chosen: slice | Integers = slice(None)) -> Terms:
        cutoffs = self.cutoffs[chosen]
        targets = cutoffs + step - 1
        year_before = self.slots.year_before[targets]
        year_before = np.where(year_before < cutoffs, year_before, UNKNOWN)
        volume, share = Expected(self._volumes, cutoffs, targets), Expected(self._shares, cutoffs, targets)
        volumes = np.hstack([volume.recent, volume.by_kind, volume.recent_by_kind]) - volume.usual
        network = [
            np.ones(len(cutoffs)),
            self.level.deviations[cutoffs],
            self.level.innovations[year_before + 1],
            np.minimum(volumes / (volume.usual + NEGLIGIBLE), self.constants.largest_deviation),
            self._year_shape.change(cutoffs, targets),
        ]
        trips, profiles = self.level.anchor[cutoffs, None] * volume.usual, self._profiles(share, year_before)
        return Terms(trips, self._of_routes(share.usual), np.column_stack(network), profiles)

    def _profiles(self, share: Expected, year_before: Integers) -> Array:
        usual = self._of_routes(share.usual)
        rescaled = self._rescaled(share.overall, share.usual)
        others = [share.recent, share.by_kind, share.recent_by_kind, share.overall, rescaled]
        if self.slots.per_day > 1:
            around = share.either_side
            others += [share.by_hour, around, self._rescaled(around, share.by_kind)]
        changes = [self._of_routes(other) - usual for other in others]
        if self.slots.per_day == 1:
            surprises = self._surprises[year_before] * (year_before != UNKNOWN)[:, None]
            at_ends = np.add(*self._at_ends(surprises))
            changes += [usual * self._of_routes(surprises), usual * at_ends]
        return np.stack(changes, axis=1)

    def _rescaled(self, shares: Array, margins: Array) -> Array:
        """Rescale the routes' `shares` to the origin and destination shares in `margins`."""
        return self._of_routes(shares) * np.multiply(*self._at_ends(margins / (shares + NEGLIGIBLE)))

    def seasonal_change(self, step: int, cutoffs: Integers) -> Array:
        """Return (cutoffs, 1): the usual volume at the target's time, over that of the latest period."""
        target = Expected(self._volumes, cutoffs, cutoffs + step - 1).usual
        return target / (Expected(self._volumes, cutoffs, cutoffs - 1).usual + NEGLIGIBLE)

    def forecast(self, coefficients: Array, step: int, chosen: slice = slice(None)) -> tuple[Array, Array]:
        """Return the (cutoffs, routes) forecast of one step, and the uncorrected one at the steady level."""
        trips, shares, network, profiles = self.terms(step, chosen)
        ends = np.cumsum([network.shape[1], self.deviations.shape[1]])
        shared, own, other = np.split(coefficients.astype(PRECISION), ends)
        correction = (1 + network @ shared).astype(PRECISION)[:, None] + own @ self.deviations[chosen]
        corrected = np.maximum(trips.astype(PRECISION) * (shares * correction + other @ profiles), 0)
        cutoffs = self.cutoffs[chosen]
        steady = trips * (self.level.levels[cutoffs, STEADY] / self.level.anchor[cutoffs])[:, None]
        return corrected, steady.astype(PRECISION) * shares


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
    products, sums, targets = _products(tracker, step, route_weights)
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
        weights = recency * discount(
            sizes, leniency(tracker.totals, constants) * constants.tracker_outlying * float(np.median(sizes))
        )
        total, mass = np.tensordot(weights, products, 1), weights[:, None] * squares
        active_size = np.sum(mass**2, axis=0) / (mass.sum(axis=0) + NEGLIGIBLE)
        mean_error = total[-1, -1] / weights.sum()
        ridge = (
            constants.term_penalty * np.sqrt(per_day) * active_size
            + constants.tracker_error_penalty * step * mean_error
        )
        # Least squares shrinks a noisy profile toward zero, so the sum of all the errors is penalised too.
        bias, trust = weights @ sums, saturating(weights.sum(), constants.bias_periods)
        total += constants.bias_penalty * trust * np.outer(bias, bias) / (weights.sum() * route_weights.sum())
        coefficients = solve_psd(total[:-1, :-1] + np.diag(ridge), total[:-1, -1:])[:, 0]
    return coefficients


def _products(tracker: Tracker, step: int, route_weights: Array) -> tuple[Array, Array, Integers]:
    """Return the products and the sums of terms and error at each cutoff with a target, and the targets."""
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
    sums = (rows @ roots[..., None].astype(PRECISION))[:, source, 0] * factors
    return products[:, source[:, None], source] * factors[:, :, None] * factors[:, None], sums, targets

"""DMFMX: the matrix factor model with calendar effects, in trips.

    root(Y_t) = calendar effects + level + dynamics + noise

All of it is estimated in the loadings' basis, completed to a full one. There the cells fall into blocks:
the first factor, the other factors, and the rest, in each mode. Each block learns from the past how far
to trust its calendar effects and how long its deviations last; the factors also predict one another.
The constants were chosen on periods before each data set's test span.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError, require_choice
from dmfm.estimation.checks import as_ranks, require_length, require_memory
from dmfm.estimation.linalg import Array, flatten, multiply_modes, solve_psd, unfold
from dmfm.estimation.smoothing import discount, local_level, running_means, tuned_ridge
from dmfm.estimation.trend import detrend
from dmfm.models.calibrated import CountModel
from dmfm.models.dmfmx import effects
from dmfm.models.history import History

INGREDIENTS = ("roots", "seasons", "holidays", "discounting", "factors", "interactions")
OFFSET = 3 / 8  # Anscombe's, which steadies the variance of small counts
SPEEDS = (0.1, 0.02, 0.4, 1.0)  # of the running means: the level, a slow one, a fast one, the last value
FAST = slice(-2, None)  # the means through which factors predict one another
RECALL = 250  # periods that a forecast looks back; the slow mean has forgotten 99% by then
OUTLYING = 5  # a period counts for less once its squared surprise is this many times the median


class FactorParameters(NamedTuple):
    bases: tuple[Array, ...]  # (d_k, d_k) with the loadings as first rows
    regressor_moments: Array  # (2, k): means and standard deviations
    columns: np.ndarray  # which columns of the design have occurred
    effects: Array  # (columns, cells)
    limit: float  # the squared surprise above which a period is discounted
    persistence: Array  # (means - 1, cells)
    core: np.ndarray  # the factors' positions among the cells
    interactions: Array  # (2 factors, factors)
    variance: Array  # (cells,) of the errors, in the data's own basis


@dataclass(frozen=True)
class DMFMX(CountModel):
    """The matrix factor model with seasons, holidays and the user's regressors. It is never negative.

    Parameters
    ----------
    ranks : the number of factors in each mode; by default 5, or the mode's size if less
    without : ingredients to leave out, to see what they contribute: "roots", "seasons", "holidays",
        "discounting", "factors" or "interactions"
    """

    Parameters = FactorParameters

    ranks: Sequence[int] | None = None
    _: KW_ONLY
    without: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "ranks", None if self.ranks is None else as_ranks(self.ranks))
        object.__setattr__(self, "without", tuple(self.without))
        for ingredient in self.without:
            require_choice("ingredient", ingredient, INGREDIENTS)

    def learn(self, history: History) -> FactorParameters:
        periods, *shape = history.values.shape
        require_length(periods, 8, "DMFMX")
        require_memory(16 * history.values.size, "DMFMX")
        z = self._transform(history.values)
        observed = _observed(z)
        known = np.zeros((1, 0)) if history.regressors is None else history.regressors[:periods]
        table = np.ma.masked_invalid(known)
        moments = np.ma.filled([table.mean(axis=0).filled(0), table.std(axis=0).filled(0)])
        design, penalties = self._design(history, periods, moments)
        columns = np.flatnonzero(design.any(axis=0))
        design = design[:, columns]

        coefficients, uncertainty, residuals = self._regress(z, design, penalties[columns], observed, history)
        cube = residuals.reshape(periods, *shape)
        bases = tuple(_basis(unfold(cube, mode)) for mode in range(len(shape)))
        blocks, core = self._blocks(tuple(shape))
        coefficients = _turn(coefficients, bases)
        noise = uncertainty[:, None] * np.mean(_turn(residuals, bases) ** 2, axis=0)
        for block in blocks:
            # James and Stein's rule: keep the share of an effect that stands above its sampling noise.
            evidence = np.mean(coefficients[:, block] ** 2 / (noise[:, block] + 1e-12), axis=1, keepdims=True)
            coefficients[:, block] *= 1 - 1 / np.maximum(evidence, 1)
        coefficients = _turn(coefficients, bases, back=True)

        adjusted = _turn(_bridge(z - design @ coefficients), bases)
        surprises = _surprises(adjusted)
        limit = self._limit(surprises, observed, OUTLYING)
        weights = observed * discount(surprises, limit)
        recency = observed * _recency(history, 300) * (np.arange(periods) > 2)
        order = np.concatenate(blocks)
        in_order = _deviations(adjusted.take(order, axis=1), weights)
        deviations = np.split(in_order, np.cumsum([len(block) for block in blocks[:-1]], dtype=int), axis=2)
        products = [d @ d.transpose(0, 2, 1) for d in deviations]
        for _ in range(2):
            contrasts = [_pooled(p, recency * weights, len(block)) for p, block in zip(products, blocks)]
            sizes = np.sum([p @ contrast @ contrast for p, contrast in zip(products, contrasts)], axis=0)
            weights = discount(sizes, self._limit(sizes, observed, 2))

        places = order.argsort()
        persistence = -np.repeat(contrasts, [len(block) for block in blocks], axis=0)[places, 1:].T
        errors = np.hstack([contrast @ d for contrast, d in zip(contrasts, deviations)]).take(places, axis=1)
        fast = flatten(in_order[:, FAST].take(places[core], axis=2))
        groups = [np.flatnonzero(np.isin(core, block)) for block in blocks]
        interactions = tuned_ridge(fast, errors[:, core], recency * weights, groups)
        recent = _turn(errors[-100:], bases, back=True)
        variance = np.average(recent**2, axis=0, weights=(observed * weights)[-100:])
        return FactorParameters(
            bases, moments, columns, coefficients, limit, persistence, core, interactions, variance
        )

    def predict(self, parameters: FactorParameters, history: History, horizon: int) -> Array:
        origin = len(history.values)
        return self.predict_each(parameters, history, range(origin, origin + 1), horizon)[0]

    def predict_each(
        self, parameters: FactorParameters, history: History, origins: range, horizon: int
    ) -> Array:
        start = max(0, origins.start - RECALL)
        p, history, first = parameters, history.window(start, origins[-1]), origins.start - start
        z = self._transform(history.values)
        calendar = self._design(history, len(z) + horizon, p.regressor_moments)[0][:, p.columns] @ p.effects
        adjusted = _turn(_bridge(z - calendar[: len(z)]), p.bases)
        weights = _observed(z) * discount(_surprises(adjusted), p.limit)
        means, steps = running_means(adjusted, weights, SPEEDS)[first:], []
        for step in range(horizon):
            features = means[:, 1:] - means[:, :1]
            expected = means[:, 0] + np.einsum("jc,tjc->tc", p.persistence, features)
            expected[:, p.core] += flatten(features[:, FAST, p.core]) @ p.interactions
            means += np.array(SPEEDS)[:, None] * (expected[:, None] - means)
            steps.append(_turn(expected, p.bases, back=True) + calendar[first + step :][: len(origins)])
        roots = np.maximum(np.stack(steps, axis=1), 0)
        # The mean of a square is the square of the mean plus the variance.
        trips = roots if "roots" in self.without else np.maximum(roots**2 + p.variance - OFFSET, 0)
        return trips.reshape(len(origins), horizon, *history.values.shape[1:])

    def _transform(self, y: Array) -> Array:
        if (y < 0).any():
            raise InputError(f"got a value of {np.nanmin(y):g}; DMFMX expects counts, which are not negative")
        return flatten(y) if "roots" in self.without else np.sqrt(flatten(y) + OFFSET)

    def _limit(self, sizes: Array, observed: Array, multiple: float) -> float:
        usual = float(np.median(sizes[observed >= observed.max() / 2]))
        return multiple * usual if usual > 0 and "discounting" not in self.without else np.finfo(float).max

    def _design(self, history: History, periods: int, moments: Array) -> tuple[Array, Array]:
        """What is known in advance about each period, and each column's penalty."""
        own = np.zeros((periods, moments.shape[1]))
        if history.regressors is not None:
            known = history.regressors[:periods]
            own[: len(known)] = np.nan_to_num((known - moments[0]) / np.where(moments[1], moments[1], np.inf))
        parts = [effects.Effect(own, effects.MODERATE)]
        if (times := history.times_until(periods)) is not None:
            for build in (effects.seasons, effects.holidays):
                parts += [] if build.__name__ in self.without else build(times, history.calendar)
        penalties = [np.full(part.columns.shape[1], part.penalty) for part in parts]
        return np.hstack([part.columns for part in parts]), np.concatenate(penalties)

    def _regress(
        self, z: Array, design: Array, penalties: Array, observed: Array, history: History
    ) -> tuple[Array, Array, Array]:
        """Regress on the design, with a local level taken from both sides; then again, discounting outliers.

        Returns the coefficients, their variances for unit noise, and the weighted residuals.
        """
        reach = 15 if history.calendar.period.is_intraday else 5
        weights, filled = observed, _bridge(z)
        for _ in range(2):
            y, x = (
                part - local_level(part, weights, reach) if part.size else part for part in (filled, design)
            )
            weighted = x.T * (weights * _recency(history, 1000))
            projection = solve_psd(weighted @ x + np.diag(penalties), weighted) if x.size else weighted
            coefficients = projection @ y
            residuals = y - x @ coefficients
            sizes = np.mean(residuals**2, axis=1)
            weights = observed * discount(sizes, self._limit(sizes, observed, 2))
            if observed.min() < 1:
                filled = _bridge(z - design @ coefficients) + design @ coefficients
        return (
            coefficients,
            np.sum(projection**2, axis=1),
            residuals * np.sqrt(weights / weights.mean())[:, None],
        )

    def _blocks(self, shape: tuple[int, ...]) -> tuple[list[np.ndarray], np.ndarray]:
        """The flat positions of each block, and of the factors."""
        ranks = as_ranks(self.ranks or [min(5, size) for size in shape], shape)
        bands = np.ix_(
            *(np.searchsorted([1, rank], np.arange(size), "right") for size, rank in zip(shape, ranks))
        )
        grid = np.array(np.broadcast_arrays(*bands)).reshape(len(shape), -1)
        labels = np.ravel_multi_index(tuple(grid), (3,) * len(shape)) * ("factors" not in self.without)
        core = (grid < 2).all(axis=0) & {"factors", "interactions"}.isdisjoint(self.without)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)], np.flatnonzero(core)


def _basis(rows: Array) -> Array:
    return np.linalg.eigh(rows.T @ rows)[1].T[::-1].copy()


def _turn(x: Array, bases: tuple[Array, ...], back: bool = False) -> Array:
    """Flattened periods in the loadings' basis, or back in their own."""
    cube = x.reshape(len(x), *map(len, bases))
    return flatten(multiply_modes(cube, [basis.T if back else basis for basis in bases]))


def _bridge(x: Array) -> Array:
    """Fill gaps with the trend so far, and the time before a cell's first value with that value."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    first = missing.argmin(axis=0)
    opening = np.nan_to_num(x[first, np.arange(x.shape[1])])
    x = np.where(np.arange(len(x))[:, None] < first, opening, x)
    return np.where(np.isnan(x), detrend(x)[1], x)


def _surprises(x: Array) -> Array:
    gaps = x - running_means(x, np.ones(len(x)), [0.15])[:-1, 0]
    return np.einsum("tc,tc->t", gaps, gaps) / x.shape[1]


def _recency(history: History, half_life: float) -> Array:
    periods = half_life * history.calendar.period.per_day
    return 0.5 ** (np.arange(len(history.values))[::-1] / periods)


def _observed(z: Array) -> Array:
    """The share of each period that is not missing, kept above zero."""
    return np.maximum(np.mean(z == z, axis=1), 1e-3)


def _deviations(x: Array, weights: Array) -> Array:
    """(T, means, cells): each period, then the other running means before it, all less the level."""
    means = running_means(x, weights, SPEEDS)[:-1]
    means[:, 1:] -= means[:, :1]
    means[:, 0] = x - means[:, 0]
    return means


def _pooled(products: Array, weights: Array, cells: int) -> Array:
    """Regress a block's first deviation on the others, lightly penalised: 1, then minus the coefficients."""
    total = np.tensordot(weights, products, 1)
    gram = total[1:, 1:] + np.diag(total.diagonal()[1:]) * 10 / (len(weights) * np.sqrt(cells))
    return np.append(1, -solve_psd(gram, total[1:, :1]))

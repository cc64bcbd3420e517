"""DMFMX's factor model. For counts Y_t of shape (d1, d2), and x_t the calendar and the regressors,

    root(Y_t + 3/8) = x_t' B + U1 D_t U2'

U_k are the (d_k, d_k) principal directions of each mode. The cells of D_t fall into blocks: the first factor,
the other factors, and the rest, in each mode. Each block estimates how far to shrink its share of B
and how long its deviations last, and the factors predict one another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, flatten, known_means
from dmfm.errors import InputError
from dmfm.estimation.checks import default_ranks
from dmfm.estimation.smoothing import discount
from dmfm.models.dmfmx.blocks import Bases, Blocks, principal_bases, rotated, rotated_back
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.effects import DesignMatrix, holidays, knots_of, moments_of, regressor_effects, seasons
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.persistence import (
    FittedPersistence,
    Persistence,
    fit_dynamics,
    fitted_steps,
    interpolated,
    running_deviations,
)
from dmfm.models.dmfmx.regression import (
    Weighting,
    imputed,
    innovation_sizes,
    leniency,
    observed_share,
    regress,
    shrunk_effects,
)
from dmfm.series.history import History, periods_a_day

OFFSET = 3 / 8  # Anscombe's, which steadies the variance of small counts
VARIANCE_RISE = 1.8  # with which `_poisson_variance` is within 2% of the mean count
PRIOR_VARIANCE = 0.1  # a little Poisson noise, for the dispersion of a cell that has been empty


class FactorParameters(NamedTuple):
    bases: Bases
    regressor_moments: Array
    columns: np.ndarray  # which columns of the design have occurred
    effects: Array  # (columns, cells)
    limit: float  # the innovation above which a period is discounted
    core: np.ndarray  # the factors' positions among the cells
    fitted_steps: np.ndarray  # the next three have a row for each of these
    persistence: Array
    interactions: Array
    dispersion: Array  # of the errors, in the data's own basis
    knots: Array  # of the regressors
    typical: Array  # (cells,) the mean root
    seen: Array  # (cells,) the share of the fitted periods in which the cell was known
    periods: int  # that were not gaps


@dataclass(frozen=True)
class FactorModel:
    ranks: Sequence[int] | None
    without: Sequence[str]
    constants: Constants

    def learn(self, history: History) -> FactorParameters:
        z, blocks = self._transformed(history.values), self._blocks(history.values.shape[1:])
        per_day, lenient = (
            history.calendar.period.per_day,
            leniency(np.nansum(flatten(history.values), axis=1), self.constants),
        )
        weighting = Weighting(observed_share(z), per_day, self._uses("discounting"), self.constants, lenient)
        recent = ceil(self.constants.variance_periods / periods_a_day(history)) * periods_a_day(history)

        knots = knots_of(history)
        moments = moments_of(history, knots)
        design = self._design(history, len(z), knots, moments)
        columns = np.flatnonzero(design.columns.any(axis=0))
        design = design.only(columns)
        regression = regress(z, design, weighting)
        bases = principal_bases(regression.residuals.reshape(history.values.shape))
        shrunk, lost = shrunk_effects(regression, bases, blocks)

        deviations = rotated(imputed(z - design.columns @ shrunk).astype(PRECISION), bases)
        sizes = innovation_sizes(deviations, self.constants)
        limit = weighting.limit(sizes, self.constants.innovation_outlying)
        steps, weights = fitted_steps(history), weighting.observed * discount(sizes, limit)
        fitted = list(fit_dynamics(deviations, weights, blocks, weighting, steps))
        periods = int(np.count_nonzero(~np.isnan(z).all(axis=1)))
        return FactorParameters(
            bases=bases,
            regressor_moments=moments,
            knots=knots,
            typical=known_means(z),
            seen=np.count_nonzero(~np.isnan(z), axis=0) / max(periods, 1),
            periods=periods,
            columns=columns,
            effects=shrunk,
            limit=limit,
            fitted_steps=steps,
            core=blocks.core,
            persistence=np.array([each.coefficients.persistence for each in fitted]),
            interactions=np.array([each.coefficients.interactions for each in fitted]),
            dispersion=(1 + lost)
            * np.array([_recent_dispersion(each, z[-recent:], bases) for each in fitted]),
        )

    def steps(
        self, parameters: FactorParameters, history: History, first: int, horizon: int
    ) -> Iterator[Array]:
        """Yield (cutoffs, cells) forecasts for steps 1 to `horizon`, from each cutoff from `first` on."""
        z = self._transformed(history.values)
        expected = self.known_design(parameters, history, len(z) + horizon).columns @ parameters.effects
        # In single precision, the rounding of these means would depend on how many periods follow.
        deviations = rotated(imputed(z - expected[: len(z)], parameters.typical), parameters.bases)
        weights = observed_share(z) * discount(innovation_sizes(deviations, self.constants), parameters.limit)
        means = running_deviations(deviations, weights, history.calendar.period.per_day, self.constants)
        means, ahead = means[first:].astype(PRECISION), expected[first:].astype(PRECISION)
        by_step = (parameters.persistence, parameters.interactions, parameters.dispersion)
        for step in range(1, horizon + 1):
            at_step = (interpolated(parameters.fitted_steps, each, step) for each in by_step)
            *coefficients, dispersion = (each.astype(PRECISION) for each in at_step)
            path = Persistence(*coefficients).forecast(means, parameters.core)
            yield self.in_counts(
                rotated_back(path, parameters.bases) + ahead[step - 1 :][: len(path)], dispersion
            )

    def multiples(self, parameters: FactorParameters, design: DesignMatrix, chosen: np.ndarray) -> Array:
        """Return (periods, cells) multipliers: how the `chosen` design columns scale a typical count."""
        columns = design.columns[:, chosen]
        multiples = np.ones((len(columns), len(parameters.typical)))
        is_affected = columns.any(axis=1)
        change = columns[is_affected] @ parameters.effects[chosen] / (parameters.typical + NEGLIGIBLE)
        power = 2 if self._uses("roots") else 1
        multiples[is_affected] = np.clip(np.maximum(1 + change, 0) ** power, *self.constants.widest_multiples)
        return multiples

    def known_design(self, parameters: FactorParameters, history: History, periods: int) -> DesignMatrix:
        """Return the design matrix, with only the columns that the fit has effects for."""
        design = self._design(history, periods, parameters.knots, parameters.regressor_moments)
        return design.only(parameters.columns)

    def typical(self, values: Array) -> Array:
        """Return each cell's mean over time on the model's scale, which by default is sqrt(count + 3/8)."""
        return known_means(self._transformed(values))

    def _uses(self, ingredient: str) -> bool:
        return ingredient not in self.without

    def _transformed(self, values: Array) -> Array:
        if (values < 0).any():
            least = np.nanmin(values)
            raise InputError(f"got a value of {least:g}; DMFMX expects counts, which are not negative")
        return flatten(np.sqrt(values + OFFSET) if self._uses("roots") else values)

    def in_counts(self, z: Array, dispersion: Array | float = 0) -> Array:
        """Transform roots back to counts. Their variance is added, since E[z^2] = E[z]^2 + Var(z)."""
        z = np.maximum(z, 0)
        if not self._uses("roots"):
            return z
        squares = np.maximum(z**2 - OFFSET, 0)
        return squares + dispersion * _poisson_variance(squares)

    def _design(self, history: History, periods: int, knots: Array, moments: Array) -> DesignMatrix:
        parts = regressor_effects(history, periods, knots, moments, self.constants.regressor_penalty)
        times = history.times_until(periods)
        if times is not None and self._uses("seasons"):
            parts += seasons(times, history.calendar, self.constants)
        if times is not None and self._uses("holidays"):
            parts += holidays(times, history.calendar, self.constants)
        return DesignMatrix.of(parts)

    def _blocks(self, shape: tuple[int, ...]) -> Blocks:
        ranks = self.ranks or default_ranks(shape)
        blocks = Blocks.by_rank(shape, ranks) if self._uses("factors") else Blocks.single(prod(shape))
        return blocks if self._uses("interactions") else blocks.without_core()


def _recent_dispersion(fitted: FittedPersistence, z: Array, bases: Bases) -> Array:
    """Return each cell's error variance over Poisson's, in the latest periods, whose roots are `z`."""
    errors, weights = rotated_back(fitted.errors[-len(z) :], bases), fitted.weights[-len(z) :]
    poisson = _poisson_variance(np.maximum(np.nan_to_num(z - errors) ** 2 - OFFSET, 0)) * ~np.isnan(z)
    return (weights @ (errors**2 * ~np.isnan(z)) + PRIOR_VARIANCE) / (weights @ poisson + PRIOR_VARIANCE)


def _poisson_variance(squares: Array) -> Array:
    """Return the variance of a Poisson count's root, given its squared mean less OFFSET. It rises to 1/4."""
    return -np.expm1(-VARIANCE_RISE * squares) / 4

"""What DMFMX's members go by when they forecast one step ahead. The costly parts are made once for all."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array, Integers, flatten
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.effects import SEASON
from dmfm.models.dmfmx.factors import FactorModel, FactorParameters
from dmfm.models.dmfmx.levels import damped_years, yearly_growth
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.persistence import interpolated
from dmfm.models.dmfmx.regression import saturating
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.tracker import Tracker, TrackerParameters
from dmfm.series.history import History


class Learned(NamedTuple):
    """The parameters of one partition of a network."""

    factors: FactorParameters
    tracker: TrackerParameters | None  # None where the factors forecast alone
    by_member: Mapping[str, Mapping[str, Array]]  # the fit's members, each with any arrays that it learned


@dataclass(frozen=True, eq=False)
class Step:
    """The members' inputs for one forecast step at n cutoffs. They may use only the data before each cutoff.

    Attributes
    ----------
    number : 1 for the period just after a cutoff
    cutoffs : (n,), consecutive, each the number of the history's periods that are known
    history : the periods up to the last cutoff, with gaps where there was no service
    multiples : (n, cells) by which holidays and regressors change the targets' counts
    tracked, steady : (n, cells) the tracker's forecast, and its seasonal profile times a slow-moving level
    by_factors : (n, cells) the factor model's forecast
    yearly_growth : (n,) of the log total
    """

    number: int
    cutoffs: Integers
    history: History
    learned: Learned
    tracker: Tracker
    multiples: Array
    tracked: Array
    steady: Array
    by_factors: Array
    yearly_growth: Array

    @property
    def targets(self) -> Integers:
        """The position of the period that is forecast from each cutoff."""
        return self.cutoffs + self.number - 1

    @property
    def slots(self) -> Slots:
        return self.tracker.slots

    @property
    def constants(self) -> Constants:
        return self.tracker.constants

    @property
    def trained(self) -> int:
        """The number of periods that the fit learned from, less those needed to start a seasonal profile."""
        return max(self.learned.factors.periods - self.slots.burn_in, 0)

    def growth_until(self, step: int) -> Array:
        """Return, for each cutoff, the (n, 1) factor by which the total should grow in `step` periods."""
        years = damped_years(step, self.slots.cycle, self.constants.growth_damping)
        return np.exp(self.yearly_growth[:, None] * years, dtype=PRECISION)


def steps_ahead(
    model: FactorModel, learned: Learned, history: History, first: int, horizon: int
) -> Iterator[Step]:
    """Yield a `Step` for 1 to `horizon` ahead, at cutoffs from `first` on and earlier ones for weights."""
    assert learned.tracker
    length, constants = len(history.values), model.constants
    cutoffs = np.arange(max(1, first - constants.weight_memory - horizon + 1), length + 1)
    counts, all_multiples = adjusted(model, learned.factors, history, horizon)
    slots = Slots.of(history, length + horizon, model.without)
    tracker = Tracker(counts, learned.tracker.sizes, slots, cutoffs, np.arange(counts[0].size), constants)
    growth = yearly_growth(tracker.totals, slots, cutoffs, constants)
    for number, by_factors in enumerate(model.steps(learned.factors, history, cutoffs[0], horizon), start=1):
        chosen = slice(max(0, first - constants.weight_memory - number + 1 - cutoffs[0]), None)
        coefficients = interpolated(learned.factors.fitted_steps, learned.tracker.coefficients, number)
        multiples = all_multiples[cutoffs[chosen] + number - 1].astype(PRECISION)
        tracked, steady = (each * multiples for each in tracker.forecast(coefficients, number, chosen))
        shared = history, learned, tracker
        yield Step(
            number, cutoffs[chosen], *shared, multiples, tracked, steady, by_factors[chosen], growth[chosen]
        )


def adjusted(
    model: FactorModel, parameters: FactorParameters, history: History, horizon: int
) -> tuple[Array, Array]:
    """Take the effects of holidays and regressors out of the counts.

    Return the (T, origins, destinations) counts, and the (T + horizon, cells) multiples that restore them.
    """
    values, trust = history.values, saturating(parameters.periods, model.constants.effect_periods)
    design = model.known_design(parameters, history, len(values) + horizon)
    multiples = model.multiples(parameters, design, design.names != SEASON)
    np.power(multiples, trust, out=multiples, where=multiples != 1)
    return (flatten(values) / multiples[: len(values)]).reshape(*values.shape[:2], -1), multiples

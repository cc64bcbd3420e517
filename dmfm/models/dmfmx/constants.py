"""The constants of DMFMX that were chosen by trial. `benchmarks/constants.py` shows what each one is worth.

A rate is the share of a running mean that is forgotten in each period. A prior or a penalty is the number of
periods that an assumed value counts for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

Rates = tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Constants:
    """The record that a `DMFMX` holds, and saves with its fits. Its fields are not public."""

    # How far back a forecast looks.
    lookback: int = 400  # periods, or `lookback_cycles` if those are more
    lookback_cycles: int = 8

    # When a place is out of service.
    opening_trips: float = 5  # a first period with fewer is left out, since a chance trip overstates a rate
    lost_trips: float = 20  # a run of zeros is an outage once the same stretch usually has this many trips
    outage_cycles: int = 3  # the earlier cycles that say what is usual
    place_closed: int = 2  # days, or longer periods, after which an outage is taken to last
    network_closed: int = 8

    # The members' weights.
    weight_memory: int = 24  # the periods whose errors count
    weight_rate: float = 0.1
    weight_shrinkage: float = 0.3  # the ridge is this share of a member's distance from the prior,
    least_weight_shrinkage: float = 0.05  # plus this
    plain_periods: float = 8  # the independent errors at which the plain member has lost half of its weight
    plain_trips: float = 5  # the same for the trips in a period, since little can be learned from a few
    plain_years: float = 30  # the same for yearly totals, whose errors run on from year to year
    intraday_factors: float = 4  # within a day, the factors' prior grows by up to so many times itself
    overlap: float = 0.7  # errors up to h periods of a day ahead overlap, and count as 1 / h^overlap each
    fading: float = 0.2  # beyond the last fitted step of days or hours, the earned weight falls as this power
    factor_days: float = 10  # the days of history, or longer periods, at which the factors count half
    disagreement: float = 0.7  # the log ratio of their total to the tracker's at which they count half
    effect_periods: float = 20  # the periods at which the effects of holidays and regressors are halved
    first_season: float = 0.25  # the share of a second year after which the first year's season is trusted

    # The tracker's seasonal profiles. A class of periods forgets at its rate each time that it recurs.
    overall_rate: float = 0.1
    kind_rates: Rates = (0.045, 0.3)  # for the long-run mean, and for the recent one
    slot_rates: Rates = (0.1, 0.5)
    weak_prior: float = 0.03  # of the coarser mean, in the means by hour and the recent ones
    kind_prior: float = 0.08
    volume_prior: float = 0.1  # in the mean of a slot's volume
    share_prior: float = 2.5  # in the mean of a slot's shares
    kind_prior_trips: float = 10  # further priors of a volume, in trips, so that a thin profile is smooth
    slot_prior_trips: float = 40
    widest_change: float = 0.2  # of a slot's volume in one cycle, as a share of it,
    least_change: float = 0.01  # plus this much,
    noise_deviations: float = 3  # and so many standard deviations of Poisson noise,
    trusted_cycles: int = 2  # after so many cycles

    # The tracker's levels.
    level_rates: Rates = (1, 0.4, 0.12, 0.04, 0.01)
    intraday_level_rates: Rates = (1, 0.4, 0.12, 0.03, 0.006)
    level_prior: float = 50  # in trips
    holiday_weight: float = 0.3
    anchor_rate: float = 0.3  # of each level's recent squared error,
    anchor_sharpness: float = 2  # whose inverse, to this power, is that level's weight in the anchor
    usual_size_rate: float = 0.01
    damping_multiple: float = 10  # a deviation is halved at this multiple of its usual size
    shift_multiple: float = 8  # a level shift is this many times the usual jump,
    least_shift: float = 0.15  # at least this large,
    shift_burn_in: int = 8  # and after so many periods
    small_route: float = 0.1  # deviations are damped on routes with less than this share of the mean route
    largest_deviation: float = 2

    # What earlier years say.
    largest_innovation: float = 0.5  # of the network's level a year earlier, as a relative error
    surprise_range: tuple[float, float] = (-0.5, 1)  # the same for a route's share
    year_reach: int = 4  # days on each side over which last year's level is smoothed
    large_year_change: float = 0.5  # a change of last year's level by this much is halved
    least_years: int = 3  # of changes from which growth is estimated
    most_years: int = 8
    growth_damping: float = 0.7  # the share of a year's growth that carries on into the next

    # The tracker's regression. Within a day, its span and half-life grow as powers of the periods in a day.
    training_periods: int = 300
    training_power: float = 0.2
    training_routes: int = 400
    tracker_half_life: float = 200
    half_life_power: float = 0.6
    term_penalty: float = 2  # of a zero coefficient, in days on which its term is active
    tracker_error_penalty: float = 0.3  # the same, in periods' squared errors, for each step ahead
    bias_penalty: float = 100  # the weight of the mean error, beside that of each cell,
    bias_periods: float = 200  # which is halved at so many periods
    quiet_volume: float = 0.3  # the relative volume below which errors are no longer expected to shrink
    noise_power: float = 1.5  # squared errors grow as this power of the volume

    # A period counts for less once its squared error is so many times the median.
    outlying_trips: float = 50  # the three below double at so many trips a period, whose noise is skewed
    tracker_outlying: float = 1.5
    factor_outlying: float = 2  # in the regressions of the effects and of the persistence
    innovation_outlying: float = 5  # in the factors' running means

    # The effects of the calendar and the regressors.
    level_reach: int = 5  # periods on each side over which the level is smoothed, to be taken out first
    intraday_level_reach: int = 50
    effect_half_life: float = 1000  # in days
    intraday_effect_half_life: float = 100
    light_penalty: float = 0.1
    moderate_penalty: float = 1
    heavy_penalty: float = 6
    hour_penalty: float = 0.01  # of an hour's effect on all days,
    kind_penalty: float = 0.3  # by the kind of day,
    holiday_penalty: float = 3  # on holidays,
    slot_penalty: float = 0.5  # and by the weekday
    holiday_rest: float = 0.3  # how far a holiday starts out as a day off; many are nearly working days
    regressor_penalty: float = 4
    widest_multiples: tuple[float, float] = (0.2, 3)  # by which holidays and regressors change a count

    # How the factors' deviations persist. The rates are the level's, and then from slow to fast.
    deviation_rates: Rates = (0.1, 0.02, 0.4, 1)
    intraday_deviation_rates: Rates = (0.02, 0.003, 0.1, 0.4, 1)
    innovation_rate: float = 0.15  # of the running mean from which an innovation is measured
    persistence_half_life: float = 300
    persistence_burn_in: int = 3  # the first periods, whose running means are too short to use
    persistence_penalty: float = 10  # of zero persistence, for a block of one cell
    persistence_error_penalty: float = (
        0.3  # the same in squared errors, so that a constant counts for nothing
    )
    variance_periods: int = 100  # the latest, whose errors give the variance of the roots

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        """Rebuild the record of a saved fit, leaving out any constant that has been dropped since."""
        known = {each.name: saved[each.name] for each in fields(cls) if each.name in saved}
        values: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in known.items()}
        return cls(**values)

    def __repr__(self) -> str:
        changed = (each.name for each in fields(self) if getattr(self, each.name) != each.default)
        return f"Constants({', '.join(f'{name}={getattr(self, name)}' for name in changed)})"

"""Choose the shortest period that the places' own traffic supports."""

import numpy as np

from dmfm.ingest.assemble.network import Network
from dmfm.ingest.assemble.refusals import MOST_PLACE_PERIODS, MOST_PLACES
from dmfm.time.frequency import first_days_only, infer_period
from dmfm.time.periods import DAILY, PERIODS, Period, Times

LEAST_PERIODS = 16
LEAST_DEPARTURES, LEAST_TRIPS = 0.25, 5  # in a period: from the median trip's origin, and from all of them
STANDARD_PERIODS = ("hour", "day", "week", "month", "quarter", "year")


def typical_departures(network: Network, period: Period) -> float:
    """Return the departures in a period of the median trip's origin: half the trips leave a busier one."""
    departures = np.sort(network.traffic.overall[0])
    return departures[np.searchsorted(departures.cumsum(), departures.sum() / 2)] / _length(network, period)


def is_supported(network: Network, period: Period) -> bool:
    length = _length(network, period)
    has_trips = network.traffic.overall[0].sum() >= LEAST_TRIPS * length
    fits = length * min(len(network.places), MOST_PLACES) <= MOST_PLACE_PERIODS
    return bool(has_trips and fits and typical_departures(network, period) >= LEAST_DEPARTURES)


def _length(network: Network, period: Period) -> int:
    return len(period.between(*network.timeline.kept_starts[[0, -1]]))


def periods_to_try(buckets: Times, finest: Period) -> list[Period]:
    """Return the rows' own period and longer ones, keeping those that give a series of usable length."""
    days = np.unique(DAILY.floor(buckets))
    own = PERIODS[infer_period(days).name]
    if first_days_only(days):
        own = PERIODS["month"]
    elif own == DAILY and (buckets != DAILY.floor(buckets)).any():
        own = finest
    longer = [PERIODS[name] for name in STANDARD_PERIODS if PERIODS[name].length > own.length]
    # Weeks do not add up to months.
    candidates = [own] if own.name == "week" else [own, *longer]
    candidates = [period.starting_at(days[0]) if period.name == "week" else period for period in candidates]
    fitting = [
        period for period in candidates if len(period.between(buckets[0], buckets[-1])) >= LEAST_PERIODS
    ]
    return fitting or candidates[:1]

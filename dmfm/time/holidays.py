"""Each country's holidays, weekends, and weekend days that are worked. A region is "US" or "DE-BY"."""

from datetime import date
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dmfm.errors import InputError
from dmfm.time.periods import Times

YEARS = range(1900, 2101)
SATURDAY_AND_SUNDAY = (5, 6)


class Year(NamedTuple):
    holidays: Times
    weekends: Times
    worked_weekends: Times  # such as those that China trades for a longer holiday


def around(region: str, times: Times) -> Year:
    """Return the region's holidays and weekends from the year before these times to the year after."""
    first, last = (time.astype("M8[Y]").item().year for time in (times.min(), times.max()))
    years = [_year(region, year) for year in range(first - 1, last + 2)]
    return Year(*(np.concatenate(days) for days in zip(*years)))


@cache
def usual_weekend(region: str) -> tuple[int, ...]:
    """Return the region's weekend days in the current year, with Monday as 0."""
    return tuple(sorted(_country(region, date.today().year).weekend))


@cache
def _year(region: str, year: int) -> Year:
    country = _country(region, min(max(year, YEARS[0]), YEARS[-1]))
    days = np.arange(f"{year:04d}", f"{year + 1:04d}", dtype="M8[D]")
    return Year(
        holidays=days[np.isin(days, np.array(list(country), "M8[D]"))],
        weekends=days[[country.is_weekend(day) for day in days.tolist()]],
        worked_weekends=days[np.isin(days, np.array(list(country.weekend_workdays), "M8[D]"))],
    )


def _country(region: str, year: int) -> Any:
    import holidays  # slow to load

    code, _, part = region.partition("-")
    try:
        parts = {name.casefold(): name for name in holidays.country_holidays(code.upper()).subdivisions}
        subdivision = parts.get(part.casefold(), part) or None
        return holidays.country_holidays(code.upper(), subdivision, years=year, expand=False)
    except NotImplementedError as error:
        raise InputError(f"unknown holidays {region!r}; expected a code such as 'US' or 'DE-BY'") from error

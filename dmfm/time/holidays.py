"""Each country's holidays, weekends, and weekend days that are worked.

A region is "US" or "DE-BY". "SE+bank" adds a further category of holidays to the public ones.
"""

from datetime import date
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dmfm.errors import InputError, require_choice
from dmfm.time.periods import Times

YEARS = range(1900, 2101)
SATURDAY_AND_SUNDAY = (5, 6)
DAYS_OFF = ("bank", "government")  # the categories of holidays on which most offices close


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


def fuller_regions(region: str) -> list[str]:
    """List a country's subdivisions and categories that add days off, unless one is chosen already."""
    if not region.isalpha():
        return []
    code, year = region.upper(), date.today().year
    country = _country(code, year)
    options = [f"{code}+{name}" for name in DAYS_OFF if name in country.supported_categories]
    options += [f"{code}-{part}" for part in country.subdivisions]
    return [option for option in options if _country(option, year).keys() - country.keys()]


def _country(region: str, year: int) -> Any:
    import holidays  # slow to load

    place, *extra = region.split("+")
    code, _, part = place.partition("-")
    try:
        country = holidays.country_holidays(code.upper())
        for category in extra:
            require_choice(f"category of holidays in {region!r}", category, country.supported_categories)
        parts = {name.casefold(): name for name in country.subdivisions}
        subdivision, categories = parts.get(part.casefold(), part) or None, (country.default_category, *extra)
        return holidays.country_holidays(code.upper(), subdivision, year, expand=False, categories=categories)
    except NotImplementedError as error:
        raise InputError(f"unknown holidays {region!r}; expected a code such as 'US' or 'DE-BY'") from error

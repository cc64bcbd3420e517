import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

from dmfm.time.calendar import Calendar, fuller_regions
from dmfm.time.frequency import infer_calendar


def test_business_days_match_pandas_and_can_be_inferred():
    calendar = Calendar(days="business", holidays="US")
    times = calendar.between(np.datetime64("2015-01-06"), np.datetime64("2017-12-29"))
    assert_array_equal(
        times,
        pd.date_range("2015-01-06", "2017-12-29", freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar())),
    )
    assert len(times) == 750 and calendar.period.labels(calendar.after(times[-1], 1)) == ["2018-01-02"]
    assert_array_equal(infer_calendar(times).between(times[0], times[-1]), times)


@pytest.mark.parametrize("region", ["IL", "SA", "CN", "AE", "de-by"])
def test_working_days_follow_the_country(region):
    code, _, part = region.upper().partition("-")
    country, days = holidays.country_holidays(code, part or None), pd.date_range("2012-01-01", "2024-12-31")
    times = Calendar(days="business", holidays=region).between(*days.to_numpy()[[0, -1]])
    assert_array_equal(times, [day for day in days if country.is_working_day(day)])
    assert infer_calendar(times, region) == Calendar(days="business", holidays=region)


@pytest.mark.filterwarnings("error")
def test_a_weekend_is_known_where_the_holidays_end_early():
    assert Calendar(days="weekdays", holidays="IN").open_weekdays[:5].all()


@pytest.mark.parametrize(
    ("region", "day"),
    [
        ("GB-ENG", "2024-04-01"),
        ("CA-ON", "2024-10-14"),
        ("SE+de_facto", "2024-06-21"),
        ("JP+bank", "2024-01-02"),
    ],
)
def test_regional_and_bank_holidays_are_offered(region, day):
    days = np.array([day], "M8[s]")
    assert Calendar(holidays=region).is_holiday(days) and not Calendar(holidays=region[:2]).is_holiday(days)
    assert region in fuller_regions(region[:2]) and not fuller_regions(region)


def test_a_category_with_half_days_is_not_offered():
    assert "SE+bank" not in fuller_regions("SE") and "LU+bank" not in fuller_regions("LU")

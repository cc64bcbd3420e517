import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

from dmfm.calendar import Calendar, infer_calendar


def test_business_days_match_pandas_and_can_be_inferred():
    calendar = Calendar(days="business", holidays="US")
    times = calendar.between(np.datetime64("2015-01-06"), np.datetime64("2017-12-29"))
    assert_array_equal(
        times,
        pd.date_range("2015-01-06", "2017-12-29", freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar())),
    )
    assert len(times) == 750 and calendar.period.labels(calendar.after(times[-1], 1)) == ["2018-01-02"]
    assert_array_equal(infer_calendar(times).between(times[0], times[-1]), times)

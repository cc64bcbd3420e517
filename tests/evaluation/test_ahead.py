import numpy as np
import pytest
from numpy.testing import assert_allclose

import dmfm
from dmfm.evaluation.ahead import forecast_ahead
from dmfm.forecast.forecast import forecast_of
from dmfm.forecast.sums import Sums
from dmfm.models.selection import Settings
from dmfm.series.aggregation import Aggregation
from dmfm.series.history import History
from dmfm.time.calendar import Calendar


def whole_forecast(history, settings):
    return forecast_of(Sums(forecast_ahead(history, settings), Aggregation()))


@pytest.mark.parametrize("name", ["DMFMX", "MFV", "SeasonalNaive"])
def test_it_is_the_forecast_that_a_backtest_would_make(counts, name):
    y, days = counts()
    history = History(y[:117], days[:117].astype("M8[s]"), Calendar())
    outlook = whole_forecast(history, Settings(methods=[name], ranks=(2, 2), horizon=3, window=100))
    later = dmfm.backtest(y, [name], 3, (2, 2), horizon=3, window=100, times=days)
    assert_allclose(outlook.mean, later.forecasts[name][0])
    assert list(outlook.times) == list(days[117:])


@pytest.mark.slow
def test_its_intervals_cover(counts):
    inside = []
    for seed in range(40):
        y, days = counts(153, (5, 5), seed)
        history = History(y[:150], days[:150].astype("M8[s]"))
        outlook = whole_forecast(history, Settings(methods=["DMFMX"], horizon=3))
        inside.append([(low <= y[150:]) & (y[150:] <= high) for low, high in map(outlook.interval, (80, 95))])
    assert_allclose(np.mean(inside, axis=(0, 2, 3, 4)), [0.8, 0.95], atol=0.04)

"""No method in the registry can see the future."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dmfm
from dmfm.models.registry import METHODS


@pytest.mark.parametrize("options", [{}, {"ranks": "auto", "refit_every": 4, "window": 60}])
@pytest.mark.parametrize("name", METHODS)
def test_forecasts_and_intervals_use_only_the_past(counts, name, options):
    y, days = counts()
    y[85:92, 0], y[99:103], y[:95, 3, 2] = np.nan, np.nan, np.nan
    rain = np.random.default_rng(0).random(120)
    settings = {"ranks": (2, 2), "horizon": 3, "times": days, "holidays": "US", "regressors": rain} | options
    before = dmfm.backtest(y, [name], 30, **settings)
    for origin in (90, 101, 117):
        changed, seen = y.copy(), slice(origin - 90 + 1)
        changed[origin:] = 3 * counts(seed=1)[0][origin:]
        after = dmfm.backtest(changed, [name], 30, **settings)
        assert_array_equal(before.forecasts[name][seen], after.forecasts[name][seen])
        assert not np.array_equal(before.forecasts[name], after.forecasts[name]) or name == "SeasonalNaive"
        if dmfm.method(name).has_intervals:
            assert_array_equal(
                np.array(before.interval(name))[:, seen], np.array(after.interval(name))[:, seen]
            )

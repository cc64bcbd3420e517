import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dmfm.time.periods import PERIODS, SECOND

IN_PANDAS = {"hour": "h", "day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


@pytest.mark.parametrize("name", IN_PANDAS)
@given(st.lists(st.integers(-4_000_000_000, 4_000_000_000), min_size=1))
def test_the_grid_matches_pandas(name, seconds):
    times, period = np.array(seconds, "M8[s]"), PERIODS[name]
    theirs = pd.DatetimeIndex(times).to_period(IN_PANDAS[name])
    assert_array_equal(period.floor(times), theirs.start_time)
    assert_array_equal(period.end(times), (theirs + 1).start_time)


@pytest.mark.parametrize("period", PERIODS.values(), ids=PERIODS)
def test_every_kind_tiles_time_and_labels_each_period_apart(period):
    first = np.datetime64("2023-12-30T13:14:15")
    times = period.between(first, first + 30 * period.length)
    assert times[0] <= first < times[1]
    assert_array_equal(period.floor(times[1:] - SECOND), times[:-1])
    assert len(set(period.labels(times))) == len(times)


def test_labels():
    time = np.array(["2024-05-15T07:30"], "M8[s]")
    labels = [PERIODS[name].labels(time)[0] for name in ("30min", "day", "month", "quarter", "year")]
    assert labels == ["2024-05-15 07:30", "2024-05-15", "2024-05", "2024-Q2", "2024"]

"""With arrival_time or duration, a trip arrives when it arrives."""

import numpy as np
import pandas as pd
import pytest
from helpers import city, panel_of
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.series.arrivals import counted_arrivals

ROWS = city(days=10)[0]
ROWS["seconds"] = 60 * np.random.default_rng(0).integers(1, 200, len(ROWS))
ROWS["end"] = ROWS.when + pd.to_timedelta(ROWS.seconds, "s")


def arrivals_of(panel):
    return counted_arrivals(
        panel.values.sum(axis=1), panel.travel_times, panel.calendar.period.number(panel.times)
    )


def by_pandas(panel, unit):
    counts = ROWS.groupby([ROWS.end.dt.to_period(unit).dt.start_time, "to"]).size().unstack()
    return counts.reindex(panel.times).fillna(0)


@pytest.mark.parametrize(
    ("key", "date_format", "every", "unit"),
    [
        ('duration = "seconds"', "%F %T", "hour", "h"),
        ('arrival_time = "end"', "%F %T", "hour", "h"),
        ('arrival_time = "end"\ntime_format = "%d.%m.%Y %H:%M"', "%d.%m.%Y %H:%M", "hour", "h"),
        ('arrival_time = ["end_day", "end_clock"]', "%d %b %Y %I:%M %p", "hour", "h"),
        ('arrival_time = "end"', "%F %T", "week", "W"),
    ],
)
def test_arrivals_equal_pandas(ingest, key, date_format, every, unit):
    rows = ROWS.assign(end_day=ROWS.end.dt.strftime("%d %b %Y"), end_clock=ROWS.end.dt.strftime("%H:%M"))
    rows.to_csv("t.csv", date_format=date_format)
    result = ingest(source=key, series=f'every = "{every}"\nend = 2024-01-10')
    assert_array_equal(arrivals_of(result.series), by_pandas(result.series, unit))
    assert "arrival_times" not in result.err


@pytest.mark.parametrize("options", [{"duration": "seconds"}, {"arrival_time": "end"}])
def test_a_frame_has_them_too(options, sparse_storage):
    panel = panel_of(ROWS, **options)
    assert_array_equal(arrivals_of(panel), by_pandas(panel, "h"))


def test_a_trip_with_no_usable_arrival_is_kept_and_counted(ingest):
    rows = ROWS[:200].astype({"seconds": object})
    rows.loc[:3, "seconds"] = ["", "soon", -5, 1e30]
    rows.to_csv("t.csv")
    result = ingest(source='duration = "seconds"', series='every = "hour"\nend = 2024-01-01')
    assert result.rows["kept"] == 200 and "[arrival_times] 4 rows have an arrival that is blank" in result.err


def test_forecast_arrivals_lag_by_the_travel_time_and_include_the_trips_under_way(tmp_path):
    rows = ROWS[ROWS.when < "2024-01-10 09:00"].assign(seconds=2 * 3600)
    is_old = rows.when < "2024-01-10"
    fit = dmfm.DMFMX().fit(panel_of(rows[is_old], duration="seconds"))
    fit.update(panel_of(rows[~is_old], duration="seconds")).save(tmp_path / "fit")
    forecast = dmfm.load(tmp_path / "fit").forecast(6)
    arrivals = forecast.places([80]).arrivals.to_numpy().reshape(6, 20)
    assert_allclose(arrivals[2:], forecast.mean[:4].sum(axis=1))
    assert_allclose(arrivals[:2], panel_of(rows).values[-2:].sum(axis=1))
    with pytest.raises(ValueError, match="the fit has arrival times"):
        fit.update(panel_of(rows[~is_old]))


def test_what_happens_after_the_cutoff_to_trips_under_way_is_not_used(sparse_storage):
    past = ROWS[ROWS.when < "2024-01-10 09:00"]
    delayed = past.assign(end=past.end.mask(past.end >= "2024-01-10 09:00", past.end + pd.Timedelta("5h")))
    assert (past.end != delayed.end).sum() > 50
    before, after = (dmfm.DMFMX().fit(panel_of(rows, arrival_time="end")) for rows in (past, delayed))
    pd.testing.assert_frame_equal(before.forecast(8).places([80]), after.forecast(8).places([80]))

"""What the library's callers pass in, matched by its labels."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import trips
from numpy.testing import assert_allclose, assert_array_equal

import dmfm

COLUMNS = {"time": "when", "origin": "from", "destination": "to"}


@pytest.fixture(scope="module")
def weather_fit():
    rng = np.random.default_rng(0)
    weather = pd.DataFrame({"rain": rng.random(200), "warmth": rng.uniform(0, 30, 200)})
    y = rng.poisson(100 - 60 * weather.rain.to_numpy()[:, None, None], (200, 3, 3))
    return dmfm.DMFMX().fit(y, regressors=weather)


def test_regressors_are_matched_by_name_after_saving_and_updating(weather_fit, tmp_path):
    coming = pd.DataFrame({"note": [1, 2], "warmth": [25, 25], "rain": [0.1, 0.9]})
    weather_fit.save(tmp_path / "fit")
    updated = dmfm.load(tmp_path / "fit").update(np.full((1, 3, 3), 94), coming[:1])
    for fit in (weather_fit, updated):
        assert_allclose(fit.forecast(2, coming).mean.mean(axis=(1, 2)), [94, 46], rtol=0.05)


def test_a_regressor_that_is_absent_or_renamed_is_named(weather_fit):
    with pytest.raises(ValueError, match="add rain"):
        weather_fit.forecast(1, pd.DataFrame({"warmth": [25], "snow": [0]}))
    with pytest.warns(dmfm.DataWarning, match="matched in order"):
        renamed = weather_fit.forecast(1, pd.DataFrame({"mm": [0.1], "celsius": [25]}))
    assert_array_equal(renamed.mean, weather_fit.forecast(1, [[0.1, 25]]).mean)


@pytest.mark.filterwarnings("ignore:.silent_places")
@pytest.mark.parametrize("model", [dmfm.DMFMX(), dmfm.MAR(center=True)], ids=repr)
def test_an_update_is_aligned_by_label(model):
    rows = trips(size=20_000, days=60)
    is_new = rows["when"] >= "2024-02-28"
    rows = rows[~is_new | ((rows["from"] != "a") & (rows["to"] != "b"))]
    whole, old, new = (
        dmfm.Panel.from_frame(part, **COLUMNS, every="day")
        for part in (rows, rows[~is_new[rows.index]], rows[is_new[rows.index]])
    )
    fit = model.fit(old)
    assert new.values.shape == (2, 2, 2)
    assert_array_equal(fit.update(new).forecast(2).mean, fit.update(whole.values[-2:]).forecast(2).mean)
    with pytest.raises(ValueError, match="places that the fit lacks: z"):
        fit.update(dmfm.Panel.from_array(new.values, origins=["b", "z"], destinations=["a", "c"]))


@pytest.mark.parametrize("frequency", ["h", "30min"])
def test_times_with_a_zone_are_wall_clock_across_the_autumn_change(frequency):
    times = pd.date_range("2023-10-22", "2023-11-08", freq=frequency, tz="America/New_York", inclusive="left")
    y = np.random.default_rng(0).poisson(20, (len(times), 2, 2))
    expected = pd.DataFrame(y.reshape(-1, 4)).groupby(times.tz_localize(None)).sum()
    history = dmfm.History.of(y, times, regressors=np.full(len(times), 3))
    for series in (history, dmfm.Panel.from_array(y, times=times)):
        assert_array_equal(series.values.reshape(-1, 4), expected)
        assert_array_equal(series.times, expected.index)
    assert_array_equal(history.regressors, np.full((len(expected), 1), 3))
    assert dmfm.DMFMX().fit(y, times=times).forecast(1).times[0] == np.datetime64("2023-11-08")
    with pytest.raises(ValueError, match="out of order"):
        dmfm.History.of(y, times[::-1])


def test_any_frame_that_speaks_arrow_is_read():
    rows = trips()
    table = pa.table(
        {
            "when": pa.array(rows["when"].dt.date),
            "from": pa.array(list(rows["from"]), pa.string_view()),
            "to": pa.array(list(rows["to"]))
            .dictionary_encode()
            .cast(pa.dictionary(pa.uint32(), pa.string())),
            "n": pa.array(rows["n"]).cast(pa.decimal128(20, 0)),
        }
    )
    ours, theirs = (
        dmfm.Panel.from_frame(frame, **COLUMNS, count="n", every="day") for frame in (table.to_reader(), rows)
    )
    assert_array_equal(ours.values, theirs.values)
    assert (ours.origins, ours.destinations) == (theirs.origins, theirs.destinations)

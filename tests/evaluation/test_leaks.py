"""No method in the registry can see the future."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city
from numpy.testing import assert_array_equal

import dmfm
from dmfm.models.registry import METHODS

OPTIONS = [{}, {"ranks": "auto", "refit_every": 4, "window": 60}]
CASES = [(name, options) for name in METHODS for options in OPTIONS]
CASES += [("MFMLSE", {"ranks": "cv"}), ("DMFMX", {"ranks": "cv", "refit_every": 30})]
CASES += [(name, {"alpha": None, "stable": True, "refit_every": 15}) for name in ("MFMLSE", "iAR")]


@pytest.mark.parametrize(("name", "options"), CASES)
def test_forecasts_and_intervals_use_only_the_past(counts, name, options):
    y, days = counts()
    y[85:92, 0], y[99:103], y[:95, 3, 2] = np.nan, np.nan, np.nan
    rain = np.random.default_rng(0).random(120)
    settings = {"ranks": (2, 2), "horizon": 3, "times": days, "holidays": "US", "regressors": rain} | options
    before = dmfm.backtest(y, [name], 30, **settings)
    for cutoff in (90, 101, 117):
        changed, seen = y.copy(), slice(cutoff - 90 + 1)
        changed[cutoff:] = 3 * counts(seed=1)[0][cutoff:]
        after = dmfm.backtest(changed, [name], 30, **settings)
        assert_array_equal(before.forecasts[name][seen], after.forecasts[name][seen])
        assert not np.array_equal(before.forecasts[name], after.forecasts[name]) or name.startswith(
            "Seasonal"
        )
        if dmfm.method(name).has_intervals:
            assert_array_equal(
                np.array(before.interval(name))[:, seen], np.array(after.interval(name))[:, seen]
            )


@pytest.mark.parametrize("frequency", ["h", "MS"])
def test_dmfmx_uses_only_the_past_through_a_break(counts, frequency):
    y, times = counts(260)[0], pd.date_range("2000-01-01", periods=260, freq=frequency)
    y[235:] /= 4
    before = dmfm.backtest(y, ["DMFMX"], 40, horizon=4, refit_every=3, times=times, holidays="US")
    for cutoff in (235, 236, 250):
        changed, seen = np.concatenate([y[:cutoff], 9 * y[cutoff:]]), slice(cutoff - 220 + 1)
        after = dmfm.backtest(changed, ["DMFMX"], 40, horizon=4, refit_every=3, times=times, holidays="US")
        assert_array_equal(before.forecasts["DMFMX"][seen], after.forecasts["DMFMX"][seen])


@pytest.mark.parametrize("keys", ["", "sparse = true\n"], ids=["dense", "sparse"])
def test_a_sum_and_its_interval_use_only_the_past(cli, keys):
    rows, texts = city(days=19, places=10, rate=8)[0], []
    sums = '[sums.week]\norigins = { s00 = "a", s01 = "a" }\ndestinations = { s02 = "b" }\nevery = "week"\n'
    Path("s.toml").write_text(HOURLY_STUDY + keys + sums)
    is_later = rows.when >= "2024-01-14"
    for variant in (rows[~is_later], pd.concat([rows, *[rows[is_later]] * 2])):
        variant.to_parquet("t.parquet")
        cli("forecast", "s.toml", "--as-of=2024-01-13")
        texts.append(Path("reports/s/as-of/2024-01-13/sums/week.csv").read_text())
    assert texts[0] == texts[1] and texts[0].count("\n") == 2


def test_the_effects_of_events_use_only_the_past(counts):
    y, days = counts()
    y[::6, 0] *= 3
    events = pd.DataFrame({"name": "fair", "start": days[::6], "end": days[::6], "places": ["0", ""] * 10})
    settings = {"horizon": 3, "times": days, "events": events, "refit_every": 8}
    before = dmfm.backtest(y, ["DMFMX"], 30, **settings)
    for cutoff in (90, 102, 109):
        after, seen = (
            dmfm.backtest(np.concatenate([y[:cutoff], 5 * y[cutoff:]]), ["DMFMX"], 30, **settings),
            slice(cutoff - 89),
        )
        assert_array_equal(before.forecasts["DMFMX"][seen], after.forecasts["DMFMX"][seen])
        assert_array_equal(
            np.array(before.interval("DMFMX"))[:, seen], np.array(after.interval("DMFMX"))[:, seen]
        )

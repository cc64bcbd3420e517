from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dmfm.ingest.side_files import read_regressors
from dmfm.study.files import load_study
from dmfm.time.calendar import Calendar
from dmfm.time.periods import PERIODS

HOURS = pd.date_range("2024-03-01", "2024-03-20", freq="h", inclusive="left")
RAIN = pd.Series(np.random.default_rng(0).random(len(HOURS)).round(3), HOURS)
STUDY = """[source]
files = ["t.csv"]
time = "when"
origin = "from"
destination = "to"
timezone = "America/New_York"
[regressors]
file = "rain.csv"
time = "at"
columns = ["mm"]
"""


def read(tmp_path, stamps, rain, calendar, keys=""):
    pd.DataFrame({"at": stamps, "mm": np.array(rain)}).to_csv(tmp_path / "rain.csv", index=False)
    (tmp_path / "s.toml").write_text(STUDY + keys)
    times = calendar.between(np.datetime64("2024-03-11"), np.datetime64("2024-03-15"))
    table = read_regressors(load_study(str(tmp_path / "s.toml")), [tmp_path / "rain.csv"], times, calendar)
    return pd.Series(table[:, 0], times)


@pytest.mark.parametrize(
    "stamps",
    [
        HOURS,
        HOURS + pd.Timedelta("51min"),
        HOURS.strftime("%m/%d/%Y %I:%M %p"),
        (HOURS + pd.Timedelta("4h")).strftime("%Y-%m-%dT%H:%MZ"),
    ],
    ids=["on the hour", "as airports report", "twelve-hour", "in UTC"],
)
@pytest.mark.parametrize("every", ["30min", "hour", "3h"])
def test_hourly_values_reach_their_own_periods(tmp_path, stamps, every):
    found = read(tmp_path, stamps, RAIN, Calendar(PERIODS[every]))
    expected = RAIN.resample("3h").mean() if every == "3h" else RAIN
    assert_allclose(found, expected.reindex(found.index, method="ffill"))


@pytest.mark.parametrize(
    ("time_format", "stamps"),
    [
        ("epoch", (HOURS + pd.Timedelta("4h") - pd.Timestamp(0)) // pd.Timedelta("1s")),
        ("%Y%m%d%H", HOURS.strftime("%Y%m%d%H")),
        ("%H:%M on %d.%m.%y", HOURS.strftime("%H:%M on %d.%m.%y")),
    ],
)
def test_a_time_format_means_what_it_does_in_the_source(tmp_path, time_format, stamps):
    found = read(tmp_path, stamps, RAIN, Calendar(PERIODS["hour"]), f'time_format = "{time_format}"')
    assert_allclose(found, RAIN[found.index])


def test_an_unreadable_time_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"rain\.csv has times that cannot be read, such as 'soon'"):
        read(tmp_path, [*HOURS[:-1], "soon"], RAIN, Calendar())


def test_a_morning_takes_its_own_hours(tmp_path):
    found = read(tmp_path, HOURS, RAIN, Calendar(hours=(7, 10)))
    assert_allclose(found, RAIN.between_time("07:00", "09:00").resample("D").mean()[found.index])


def test_a_daily_value_serves_all_its_hours(tmp_path):
    daily = RAIN[::24]
    found = read(tmp_path, daily.index.strftime("%Y-%m-%dT00:00Z"), daily, Calendar(PERIODS["hour"]))
    assert_allclose(found, daily.reindex(found.index, method="ffill"))


def test_a_url_is_fetched_on_each_run_and_survives_an_outage(cli, host, tmp_path, waits):
    def total(last_day):
        host.files["rain"] = (
            pd.DataFrame({"at": days, "mm": [*rain[:-1], last_day]}).to_csv(index=False).encode()
        )
        result = cli("forecast", "s.toml", "--horizon", 1)
        return pd.read_csv("reports/s/totals.csv")["DMFMX"][0], result.err

    days, rain = pd.date_range("2024-01-01", periods=121), np.random.default_rng(0).integers(2, size=121)
    pd.DataFrame({"when": days, "from": "a", "to": "b", "n": 100 - 50 * rain})[:-1].to_csv(
        "t.csv", index=False
    )
    study = STUDY.replace('file = "rain.csv"', f'url = "{host.url}/rain?key=secret"')
    Path("s.toml").write_text(
        study.replace("[regressors]", 'count = "n"\nheaders = { X-Key = "ours" }\n[regressors]')
    )
    assert [total(0)[0], total(1)[0]] == pytest.approx([100, 50], abs=4)
    assert not any("X-Key" in headers for _, _, headers in host.log)
    host.blocked.add("rain")
    stale, said = total(0)
    assert stale == pytest.approx(50, abs=4) and "the last copy is used" in said and "secret" not in said

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import trips
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from utilsforecast.evaluation import evaluate
from utilsforecast.losses import rmse

import dmfm

COLUMNS = {"time": "when", "origin": "from", "destination": "to"}
PANEL = dmfm.Panel.from_frame(trips(size=20_000), **COLUMNS, every="day")


@pytest.mark.filterwarnings("ignore::dmfm.DataWarning")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([("day", "D"), ("6h", "6h"), ("month", "M"), ("week", "W")]),
    st.booleans(),
)
def test_a_frame_is_summed_as_pandas_sums_it(seed, period, is_zoned):
    frame = trips(seed, size=300, days=60)
    starts = (
        frame["when"].dt.floor("6h")
        if period[0] == "6h"
        else frame["when"].dt.to_period(period[1]).dt.start_time
    )
    expected = frame.groupby([starts, "from", "to"])["n"].sum()
    if is_zoned:
        frame["when"] = frame["when"].dt.tz_localize("Asia/Tokyo")
    panel = dmfm.Panel.from_frame(frame, **COLUMNS, count="n", every=period[0])
    found = panel.to_frame().set_index(["time", "origin", "destination"])["count"]
    assert found[found > 0].to_dict() == expected.to_dict()


def doubts(frame, **options):
    """The panel, and the codes of the warnings that making it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dmfm.DataWarning)
        panel = dmfm.Panel.from_frame(frame, **COLUMNS, **options)
    assert len(caught) == len(panel.provenance.warnings) and all(each.filename == __file__ for each in caught)
    return panel, {finding.code for finding in panel.provenance.findings}


def test_a_frame_keeps_every_row_and_has_the_warnings_of_a_study():
    clean = trips(size=9000, days=30).replace({"a": "7", "b": "8", "c": "9"})
    assert doubts(clean, every="day")[1] == set()
    odd = clean[:2].assign(when=pd.to_datetime(["1970-01-05", "2024-01-09"]), **{"from": ["7", "9 "]})
    frame = pd.concat([clean[clean["when"] < "2024-01-30 09:00"], odd])
    panel, codes = doubts(frame, every="day")
    assert panel.values.shape == (19_749, 4, 3) and panel.values.sum() == len(frame)
    assert codes >= {"stray_dates", "similar_places", "unfinished_period", "empty_periods"}


def test_negative_and_repeated_counts_are_summed_with_a_warning():
    table = PANEL.to_frame().set_axis(["when", "from", "to", "n"], axis=1)
    kinds = pd.concat([table.assign(ticket="single"), table.assign(ticket="season")])
    negative = table.assign(n=table["n"].mask(table.index == 5, -3))
    for frame, expected in (
        (kinds, set()),
        (pd.concat([table, table[-9:]]), {"repeated_rows"}),
        (negative, {"negative_counts"}),
    ):
        panel, codes = doubts(frame, count="n")
        assert codes == expected and panel.values.sum() == frame["n"].sum()


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M", "%b %d, %Y %I:%M %p"])
def test_a_frame_s_text_is_read_as_a_file_s_is(spelling):
    frame = trips(size=20_000)
    written = frame.assign(when=frame["when"].dt.strftime(spelling))
    assert_array_equal(doubts(written, every="6h")[0].values, doubts(frame, every="6h")[0].values)


def test_a_panel_comes_back_from_its_frame_and_its_xarray():
    names = {"time": "time", "origin": "origin", "destination": "destination", "count": "count"}
    gappy = dmfm.Panel.from_array(np.where(PANEL.values > 25, np.nan, PANEL.values), times=PANEL.times)
    array = gappy.to_xarray().transpose("destination", "origin", "time")
    for panel in (dmfm.Panel.from_frame(gappy.to_frame(), **names), dmfm.Panel.from_xarray(array)):
        assert_array_equal(panel.values, gappy.values)
        assert_array_equal(panel.times, gappy.times)


def test_a_table_of_business_days_keeps_its_calendar():
    frame = pd.DataFrame({"when": pd.bdate_range("2024-01-01", periods=40), "from": "a", "to": "b"})
    panel = dmfm.Panel.from_frame(frame, **COLUMNS)
    assert_array_equal(panel.times, frame["when"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"count": "N"}, "did you mean 'n'"),
        ({"to": [None, "a", "b"]}, {}, "to is blank in 1 row"),
        ({"when": "03/04/2024"}, {}, "pd.to_datetime"),
        ({"when": 20240304}, {}, "it holds numbers"),
        ({"n": "1,5"}, {"count": "n"}, "expected numbers"),
        ({}, {"every": None}, "no grid"),
    ],
)
def test_a_frame_that_cannot_be_read_says_why(change, options, message):
    with pytest.raises(ValueError, match=message):
        dmfm.Panel.from_frame(trips(size=3).assign(**change), **COLUMNS, **{"every": "day"} | options)


def test_a_study_gives_its_panel_without_prefect(tmp_path):
    trips(size=20_000).to_csv(tmp_path / "t.csv", index=False)
    Path(tmp_path, "s.toml").write_text(
        '[source]\nfiles = ["t.csv"]\ntime = "when"\norigin = "from"\ndestination = "to"'
    )
    code = "import dmfm, sys; print(dmfm.Panel.from_study('s.toml').values.sum(), 'prefect' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "20000.0 False\n"


@pytest.mark.parametrize("call", [dmfm.DMFMX().fit, dmfm.DMFM().fit, dmfm.backtest, dmfm.select_ranks])
def test_a_dataframe_is_shown_the_call_to_make(call):
    with pytest.raises(ValueError, match=r"dmfm.Panel.from_frame\(frame, time="):
        call(trips())


@pytest.mark.parametrize("model", [dmfm.DMFMX((2, 2)), dmfm.DMFM((2, 2), center=True)], ids=repr)
def test_labels_come_back_and_survive_saving(model, tmp_path):
    model.fit(PANEL).save(tmp_path / "fit")
    fit = dmfm.load(tmp_path / "fit")
    forecast, name = fit.forecast(2), type(model).__name__
    frame = forecast.to_frame(level=[95, 80]).set_index(["unique_id", "ds"])
    assert list(frame) == [name, *(f"{name}-{end}" for end in ("lo-95", "lo-80", "hi-80", "hi-95"))]
    assert frame.loc[("a>c", "2024-05-01"), f"{name}-hi-80"] == forecast.interval(80)[1][1, 0, 2]
    assert list(fit.loadings[1].index) == list("abc") and "b>a" in fit.diagnostics().cells.index
    assert (
        repr(forecast) == f"<Forecast by {name}: 2 periods of 3 x 3, from 2024-04-30>" and len(repr(fit)) < 80
    )
    with pytest.raises(ValueError, match="where 2024-04-30T00:00:00 is due"):
        fit.update(PANEL)


def test_a_dataarray_is_fitted_along_its_time():
    array = xarray.DataArray(PANEL.values, {"date": PANEL.times}, ["date", "a", "b"]).transpose(
        "a", "b", "date"
    )
    for model in (dmfm.DMFMX(), dmfm.MAR(center=True)):
        assert_array_equal(model.fit(array).forecast(3).mean, model.fit(PANEL).forecast(3).mean)
    by_column = dmfm.DMFMX().fit(PANEL.values, times=pd.DataFrame({"date": PANEL.times})["date"])
    assert_array_equal(by_column.forecast(3).mean, dmfm.DMFMX().fit(PANEL).forecast(3).mean)
    with pytest.raises(ValueError, match="which of the dimensions"):
        dmfm.MAR().fit(xarray.DataArray(PANEL.values, dims=["a", "b", "c"]))


def test_a_backtest_has_labels_that_utilsforecast_reads():
    result = dmfm.backtest(PANEL, ["MFMLSE", "Xmean"], 20)
    theirs = evaluate(result.to_frame().drop(columns="cutoff"), [rmse]).set_index("unique_id")
    assert_allclose(result.route_scores.loc[theirs.index], theirs[["MFMLSE", "Xmean"]])
    longer = dmfm.backtest(PANEL, ["MFMLSE"], 20, horizon=2).to_frame(80)
    row = longer.set_index(["unique_id", "cutoff", "ds"]).loc["b>c", "2024-04-27", "2024-04-29"]
    assert row["y"] == PANEL.values[-1, 1, 2] and "MFMLSE-lo-80" in row


def test_everything_plots_what_it_holds():
    fit = dmfm.DMFM((2, 2), center=True).fit(PANEL)
    assert_array_equal(PANEL.plot().axes[0].lines[0].get_ydata(), PANEL.values.sum(axis=(1, 2)))
    assert_allclose(PANEL.plot("means").axes[0].images[0].get_array(), PANEL.values.mean(axis=0))
    assert {label.get_text() for label in fit.plot().axes[0].get_yticklabels()} == set("abc")
    assert np.isin(fit.forecast(3).plot().axes[0].lines[1].get_ydata(), fit.forecast(3).mean).all()
    result = dmfm.backtest(PANEL, ["iAR", dmfm.MAR()], 20)
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == result.ranking
    cube = dmfm.simulate(60, (3, 2, 2), (1, 1, 1)).x
    others = [dmfm.MAR().fit(cube), dmfm.DMFM((1, 1, 1)).fit(cube).forecast(), dmfm.DMFMX().fit(PANEL)]
    assert all(other.plot()._repr_png_().startswith(b"\x89PNG") for other in others)

"""Sums of routes and periods, against pandas and against a known truth."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.errors import InputError
from dmfm.series.sparse import SparseCounts

PLACES = [f"p{number}" for number in range(9)]
KNOWN, HORIZON = 24 * 30 + 5, 50
HOURS = pd.date_range("2024-01-02", periods=KNOWN + HORIZON, freq="h")
NETWORK = {"origins": "all", "destinations": "all"}
SEASONAL = dmfm.method("SeasonalMean")
FLOORS = {"3h": "3h", "day": "D"}


def panel_of(values, times, places=PLACES, sparse=False):
    panel = dmfm.Panel.from_array(values, times=times, origins=places, destinations=places)
    return dmfm.Panel(SparseCounts.of(values), *list(vars(panel).values())[1:]) if sparse else panel


@cache
def world(sparse):
    """A panel of what happened, a forecast from part of it, and the counts so far followed by the means."""
    rng = np.random.default_rng(0)
    y = rng.poisson(np.multiply.outer(1.2 + np.sin(HOURS.hour / 4), rng.gamma(1, 0.5, (9, 9)))).astype(float)
    forecast = SEASONAL.fit(panel_of(y[:KNOWN], HOURS[:KNOWN], sparse=sparse)).forecast(HORIZON)
    return panel_of(y, HOURS, sparse=sparse), forecast, np.concatenate([y[:KNOWN], forecast.mean])


def with_pandas(
    values,
    known,
    origins="each",
    destinations="each",
    routes=None,
    every=None,
    hours=None,
    start=None,
    end=None,
):
    """Sum a long table that has blank rows for the months around it, and keep the sums that have none."""
    index = pd.MultiIndex.from_product([HOURS, PLACES, PLACES], names=["time", "origin", "destination"])
    rows = pd.DataFrame({"n": values.ravel()}, index).reset_index()
    if routes is not None:
        rows = rows.merge(routes).assign(
            n=lambda rows: rows.n * rows.weight, origin=lambda rows: rows.group, destination="*"
        )
    for end_of_route, groups in (("origin", origins), ("destination", destinations)):
        if groups != "each":
            rows[end_of_route] = "*" if groups == "all" else rows[end_of_route].map(groups)
    table = rows.pivot_table("n", "time", ["origin", "destination"], "sum")
    table = table.reindex(pd.date_range("2023-12-01", "2024-03-31", freq="h"))
    table = table[
        start or (HOURS[known] if every == "all" else None) : end or (HOURS[-1] if every == "all" else None)
    ]
    table = table[(table.index.hour >= hours[0]) & (table.index.hour < hours[1])] if hours else table
    if every in ("week", "month"):
        keys = table.index.to_period(every[0].upper()).start_time
    else:
        keys = (
            table.index[:1].repeat(len(table))
            if every == "all"
            else table.index.floor(FLOORS.get(every, "h"))
        )
    return (
        table.groupby(keys)
        .sum(skipna=False)
        .dropna()
        .loc[lambda sums: sums.index.isin(keys[table.index >= HOURS[known]])]
    )


GROUPS = st.sampled_from(["each", "all"]) | st.dictionaries(
    st.sampled_from(PLACES), st.sampled_from("xyz"), min_size=1
)
ROUTE = st.tuples(
    st.sampled_from(PLACES), st.sampled_from(PLACES), st.sampled_from("xyz"), st.sampled_from([1, 2.5, -1])
)
ROUTES = st.lists(ROUTE, min_size=1, max_size=12).map(
    lambda rows: pd.DataFrame(rows, columns=["origin", "destination", "group", "weight"])
)
SPACE = st.fixed_dictionaries({"origins": GROUPS, "destinations": GROUPS}) | st.fixed_dictionaries(
    {"routes": ROUTES}
)
TIME = st.fixed_dictionaries(
    {"every": st.sampled_from([None, "3h", "day", "week", "month", "all"])},
    optional={
        "hours": st.sampled_from([(7, 10), (0, 4), (16, 24)]),
        "start": st.sampled_from(["2024-01-29", "2024-02-01 09:00"]),
        "end": st.sampled_from(["2024-02-01", "2024-02-02 15:00", "2024-02-20"]),
    },
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmfm.DataWarning")
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@settings(max_examples=40, derandomize=True, deadline=None)
@given(space=SPACE, time=TIME)
def test_any_sum_equals_pandas(sparse, space, time):
    panel, forecast, means = world(sparse)
    for whole, values, known in ((panel, np.asarray(panel), 0), (forecast, means, KNOWN)):
        expected = with_pandas(values, known, **space, **time)
        if expected.empty:
            with pytest.raises(InputError, match="runs from"):
                whole.aggregate(**space, **time)
            continue
        summed = whole.aggregate(**space, **time)
        if known:
            rows = summed.to_frame([80, 95])
            ours = rows.pivot(index="ds", columns="unique_id", values="SeasonalMean")
            assert (np.diff(rows.iloc[:, 3:]) >= 0).all() and summed.sample(3).shape[1:] == summed.mean.shape
        else:
            ours = (
                summed.to_frame()
                .assign(id=lambda rows: rows.origin + ">" + rows.destination)
                .pivot(index="time", columns="id", values="count")
            )
        assert_array_equal(ours.index, expected.index)
        assert_allclose(ours[[">".join(route) for route in expected.columns]], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_sums_are_covered_when_the_weather_moves_all_routes_together(sparse):
    inside, days = [], pd.date_range("2024-01-01", periods=207)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        weather = np.exp(np.convolve(rng.normal(0, 0.08, 209), [1, 0.7, 0.4], "valid"))
        y = rng.poisson(np.multiply.outer(weather, rng.gamma(2, 10, (9, 9)))).astype(float)
        groups = dict(zip(PLACES, rng.choice(list("xyz"), 9)))
        routes = pd.DataFrame(
            {
                "origin": rng.choice(PLACES, 20),
                "destination": rng.choice(PLACES, 20),
                "group": rng.integers(3, size=20),
                "weight": 2.5,
            }
        )
        forecast = SEASONAL.fit(panel_of(y[:200], days[:200], sparse=sparse)).forecast(7)
        for asked in (
            {"origins": groups, "destinations": groups},
            {"routes": routes, "every": "all"},
            {"every": "all"},
            NETWORK,
        ):
            actual, summed = (
                panel_of(y[200:], days[200:]).aggregate(**asked).values,
                forecast.aggregate(**asked),
            )
            inside.append(
                [np.mean((low <= actual) & (actual <= high)) for low, high in map(summed.interval, (80, 95))]
            )
    by_sum = np.reshape(inside, (40, 4, 2)).mean(axis=0)
    assert (np.abs(by_sum[:, 0] - 0.8) < 0.1).all() and (by_sum[:, 1] > 0.9).all()


@pytest.mark.filterwarnings("ignore:the data has a large mean")
@pytest.mark.parametrize("name", ["MFMLSE", "Xmean", "iAR", "DMFMX"])
def test_the_paths_of_any_model_s_sum_have_its_interval(counts, name):
    y, days = counts(200)
    model = dmfm.method(name, ranks=(2, 2))
    week = (
        model.fit(dmfm.Panel.from_array(y, times=days)).forecast(5).aggregate(destinations="all", every="all")
    )
    drawn = np.quantile(week.sample(4000, seed=0), [0.1, 0.9], axis=0)
    assert_allclose(np.diff(drawn, axis=0).mean(), np.diff(week.interval(80), axis=0).mean(), rtol=0.15)
    assert len(week.plot().axes) == 3 and "1 period of" in repr(week)


def test_small_sums_have_whole_bounds():
    lower, upper = world(True)[1].aggregate(origins={"p0": "x", "p1": "x"}, every="3h").interval(80)
    is_small = upper < 8
    assert is_small.sum() > 50 and not (np.array([lower, upper])[:, is_small] % 1).any()


def test_a_month_is_its_counts_so_far_and_narrows_toward_its_end():
    y, days = np.random.default_rng(0).poisson(100, (400, 2, 2)), pd.date_range("2023-01-01", periods=400)
    months = [
        SEASONAL.fit(y[:stop], times=days[:stop]).forecast(28).aggregate(**NETWORK, every="month")
        for stop in (369, 395)
    ]
    early, late = (np.diff(month.interval(80), axis=0).item() for month in months)
    assert late < early / 3 and months[1].interval(95)[0].item() > y[365:395].sum()
    assert months[1].sample(50).min() > y[365:395].sum()


def test_a_gap_in_the_month_so_far_is_filled_and_named_and_a_closure_is_zero():
    y, days = np.full((394, 2, 2), 100.0), pd.date_range("2023-01-01", periods=394)
    closed = SEASONAL.fit(y, times=days, closed=["2024-01-10"]).forecast(2)
    assert closed.aggregate(**NETWORK, every="month").mean.item() == pytest.approx(30 * 400)
    y[380] = np.nan
    with pytest.warns(dmfm.DataWarning, match="1 past period with missing counts"):
        month = SEASONAL.fit(y, times=days).forecast(2).aggregate(**NETWORK, every="month")
    assert month.mean.item() == pytest.approx(31 * 400)
    assert np.isnan(dmfm.Panel.from_array(y, times=days).aggregate(every="week").values[:, 0, 0]).sum() == 1


def test_a_year_from_a_short_history_is_widened_and_says_so():
    y, months = np.random.default_rng(0).poisson(900, (40, 2, 2)), np.datetime64("2020-09") + np.arange(40)
    forecast = SEASONAL.fit(y, times=months).forecast(12)
    with pytest.warns(dmfm.DataWarning, match="few_errors"):
        lower, upper = forecast.aggregate(**NETWORK, every="year").interval(80)
    assert upper - lower > 2 * 1.28 * np.sqrt(12 * 4 * 900)


def test_groups_come_in_the_order_of_mention_and_an_absent_place_is_named():
    panel, forecast, _ = world(False)
    for whole in (forecast, panel):
        with pytest.warns(dmfm.DataWarning, match="lacks 1 place.*: p77"):
            summed = whole.aggregate(
                origins={"p3": "south", "p77": "north", "p1": "north"}, destinations="all"
            )
    assert (summed.origins, summed.destinations) == (["south", "north"], ["*"])


def test_sums_along_other_axes_can_follow_each_other():
    forecast = world(False)[1]
    with warnings.catch_warnings(action="error"):
        in_turn, at_once = (
            forecast.aggregate(origins="all").aggregate(every="day"),
            forecast.aggregate(origins="all", every="day"),
        )
    assert_array_equal(in_turn.interval(), at_once.interval())
    with pytest.raises(InputError, match="summed in that way already"):
        in_turn.aggregate(every="all")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"every": "week"}, "needs a horizon of 91"),
        ({"every": "all", "start": "2024-02-05", "end": "2024-02-05"}, "needs a horizon of 115"),
        ({"end": "2024-01-20"}, "no period is within"),
        ({"every": "15min"}, "not made of whole ones"),
        ({"every": "weak"}, "did you mean 'week'"),
        ({"hours": (10, 7)}, "0 <= from < to"),
        ({"start": "tomorrow"}, "expected dates"),
        ({"origins": "north"}, "a mapping from each place"),
        ({"origins": {"north": ["p1", "p2"]}}, "a mapping from each place"),
        ({"origins": {"q": "north"}}, "none of the series' origins"),
        ({"routes": {"origin": ["p1"]}}, "lacks destination, group"),
        ({"routes": {"origin": ["p1"]}, "origins": "all"}, "in place of"),
    ],
)
def test_a_sum_that_cannot_be_made_says_why(asked, message):
    with pytest.raises(InputError, match=message):
        world(False)[1].aggregate(**asked)

import numpy as np
from xarray import DataArray

from dmfm.checks.unusual import unusual_periods, unusual_routes
from dmfm.series.panel import Panel
from dmfm.series.routes import routes_of


def panel_of(values, times):
    labels = [[str(i) for i in range(size)] for size in values.shape[1:]]
    return Panel.from_xarray(
        DataArray(values, {"time": times, "origin": labels[0], "destination": labels[1]})
    )


def odd_routes(panel):
    return unusual_routes(panel, routes_of(panel.counts).listed, 5)


def test_a_planted_route_and_a_planted_day_are_found_and_nothing_else(counts):
    y, days = counts(120, (10, 10))
    assert odd_routes(panel_of(y, days)) == []
    y[-1, 3, 7] *= 4
    y[-10] //= 5
    panel = panel_of(y, days)
    (route,) = odd_routes(panel)
    assert route == (3, 7, y[-1, 3, 7], np.median(y[-8::-7][:8, 3, 7]))
    assert [period.label for period in unusual_periods(panel, days[0])] == [str(days[-10])]


def test_hours_are_judged_by_the_day_and_need_four_weeks():
    hours = np.datetime64("2024-01-01T00") + np.arange(24 * 35)
    y = np.random.default_rng(0).poisson(5, (len(hours), 2, 2)).astype(float)
    y[-24:, 1, 0] = 0
    assert [route[:3] for route in odd_routes(panel_of(y, hours))] == [(1, 0, 0)]
    assert odd_routes(panel_of(y[-500:], hours[-500:])) is None

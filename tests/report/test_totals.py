import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dmfm.evaluation.ahead import forecast_ahead
from dmfm.forecast.tables import ForecastTables
from dmfm.models.selection import Settings
from dmfm.series.history import History


@pytest.mark.parametrize("method", ["DMFMX", "Xrw"])
def test_totals_add_up_from_the_routes(cli, counts, method):
    y, days = counts(90)
    y[:, 0, 0], y[80:83], y[:, 1, 1] = np.arange(90) % 2, np.nan, np.nan
    np.savez("a.npz", values=y, times=days, origins=list("abcd"), destinations=list("xyz"))
    cli("forecast", "a.npz", "--method", method)
    routes, totals = (pd.read_csv(f"reports/a/{name}.csv") for name in ("forecast", "totals"))
    for level, keys in {
        "network": ["ds"],
        "origin": ["ds", "origin"],
        "destination": ["ds", "destination"],
    }.items():
        assert_allclose(totals[totals.level == level][method], routes.groupby(keys)[method].sum(), rtol=1e-8)
    assert totals.unique_id[[0, 1, 5]].tolist() == ["*>*", "a>*", "*>x"]
    ordered = totals[[f"{method}{end}" for end in ("-lo-95", "-lo-80", "", "-hi-80", "-hi-95")]]
    assert (np.diff(ordered) > 0).all()
    places = pd.read_csv("reports/a/places.csv").set_index("place")
    assert_allclose(places.loc["b", "departures-hi-80"], totals[totals.place == "b"][f"{method}-hi-80"])
    assert_allclose(places.loc["y", "balance"], totals[totals.place == "y"][method].cumsum(), rtol=1e-8)


@pytest.mark.parametrize("common", [0, 0.1], ids=["independent routes", "a common shock"])
def test_the_network_s_interval_has_the_width_of_its_own_errors(common):
    rng = np.random.default_rng(0)
    y = rng.poisson(100 * rng.normal(1, common, (300, 1, 1)), (300, 8, 8)).astype(float)
    totals = ForecastTables.of(forecast_ahead(History(y), Settings(methods=["DMFMX"]))).totals
    width = totals.upper[0, 0, 0] - totals.lower[0, 0, 0]
    assert width == pytest.approx(2 * 1.28 * y.sum(axis=(1, 2)).std(), rel=0.4)

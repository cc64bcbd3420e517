"""The page, in a real browser."""

import json
import re
import shutil
from pathlib import Path
from urllib.parse import quote, quote_plus

import numpy as np
import pandas as pd
import pytest
from helpers import assert_rounded, numbers_in, table_on
from numpy.testing import assert_allclose
from playwright.sync_api import expect

from dmfm.report.terminal import forecast_as_text
from dmfm.runtime.files import checksum
from dmfm.study.files import load_study

pytestmark = pytest.mark.slow
COLUMNS = ["DMFMX", "DMFMX-lo-80", "DMFMX-hi-80", "DMFMX-lo-95", "DMFMX-hi-95"]
ROUTES = {
    "$x\\\\frac$>=1+1": ("$x\\frac$", "=1+1"),
    "a\\>b></script\\><!--<b\\>": ("@Main St", "</script><!--<b>"),
    "=1+1>*": ("=1+1", "All destinations"),
    "*>a\\>b": ("All origins", "@Main St"),
    "*>*": ("All origins", "All destinations"),
}


def numbers(page, table):
    return [row for _, row in table_on(page, table)]


def assert_shows(page, folder, route):
    published = pd.concat([pd.read_csv(Path(folder, name)) for name in ("forecast.csv", "totals.csv")])
    expected = published.loc[published.unique_id.str.removeprefix("'") == route, COLUMNS].to_numpy()
    page.evaluate("new Promise(requestAnimationFrame)")
    assert page.is_visible("#route #coming")
    assert_rounded(numbers(page, "#coming"), expected)
    assert page.locator("#chart g.forecast circle").count() == len(expected)


def link(route):
    return f"route={quote(route, safe='')}"


def test_routes_are_picked_by_name_and_by_link(folder, visit):
    page = visit(folder)
    for route, (origin, destination) in ROUTES.items():
        page.select_option("#origin", label=origin)
        expect(page.locator("#route-name")).to_contain_text(f"{origin} →")
        page.select_option("#destination", label=destination)
        expect(page.locator("#route-name")).to_have_text(f"{origin} → {destination}")
        assert_shows(page, folder, route)
    for route, (origin, _) in ROUTES.items():
        page.evaluate("hash => { location.hash = hash; }", f"route={quote_plus(route)}")
        expect(page.locator("#route-name")).to_contain_text(origin)
        assert_shows(page, folder, route)
    assert_shows(visit(folder, link(route := list(ROUTES)[1])), folder, route)
    assert "no such route" in visit(folder, "route=%3Cb%3E%E0%A4").inner_text("#route")


def test_routes_are_picked_by_mouse_and_by_keyboard(folder, visit):
    page, table = visit(folder), pd.read_parquet(folder / "forecast.parquet")[:16]
    order = table.unique_id.to_numpy().reshape(4, 4)
    assert_rounded(numbers(page, "#matrix"), table.DMFMX.to_numpy().reshape(4, 4))
    (cell := page.locator("#matrix td").nth(6)).hover()
    expect(page.locator("#pointed")).to_contain_text("→")
    cell.click()
    expect(page).to_have_url(re.compile("#route="))
    assert_shows(page, folder, order[1, 2])
    for key, route in [("ArrowDown", order[2, 2]), ("ArrowLeft", order[2, 1])]:
        page.press("#matrix", key)
        page.wait_for_function("route => written.route === route", arg=route)
        assert_shows(page, folder, route)
    page.press("#origin", "Home")
    expect(page.locator("#route-name")).to_contain_text("All origins")
    assert_shows(page, folder, "*>" + order[1, 1][len(order[1, 1]) // 2 + 1 :])
    page.locator("#chart g.forecast circle").first.hover()
    expect(page.locator("#chart .legend")).to_contain_text(re.compile(r"Tue 2 May.*forecast .*\(80%: "))


def test_the_past_is_the_counts_and_the_backtest(folder, visit):
    page, tested = visit(folder, link("=1+1>=1+1")), pd.read_parquet(folder / "forecasts.parquet")
    expected = tested.loc[tested.unique_id == "=1+1>=1+1", ["y", "DMFMX"]].to_numpy()[::-1]
    rows = numbers(page, "#recent")
    assert_allclose([row for row in rows if len(row) == 2], expected, atol=0.5)
    assert rows.count([]) == 1  # the day that is missing


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_it_opens_with_the_forecast_and_fits_the_screen(folder, visit, width, scheme):
    page, total = visit(folder, width=width, color_scheme=scheme), pd.read_csv(folder / "totals.csv").iloc[0]
    assert page.inner_text(".when") == "Forecast for Tue 2 May 2023"
    assert page.inner_text(".answer") == f"{total.DMFMX:,.0f} trips"
    assert_rounded(numbers_in(page.inner_text("#range"))[:2], total[COLUMNS[1:3]])
    assert re.search(
        r"Made on \w{3} .* UTC by DMFMX, from the counts up to Mon 1 May", page.inner_text("#made")
    )
    assert page.locator("#made").bounding_box()["y"] < 700
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert "DMFMX" in page.inner_text(".best") and page.locator("#map .flow").count() == (
        12 if width > 400 else 8
    )
    red = numbers_in(page.evaluate("getComputedStyle(document.body).backgroundColor").replace(",", " "))[0]
    assert (red < 128) == (scheme == "dark")


def test_it_says_why_the_forecast_is_high_or_low(folder, visit):
    page, effects = visit(folder), pd.read_csv(folder / "effects.csv")
    before = np.load((root := folder.parents[1]) / "counts.npz")["values"][-7].sum()
    said = page.inner_text("#why")
    assert (
        f"than a week before ({before:,.0f})" in said
        and f"The usual level is {effects.usual[0]:,.0f}" in said
    )
    assert f"the expected mm ({effects.mm[0]:+,.0f})" in said
    assert_rounded(np.array(numbers(page, "#effects"))[:, [0, -2]], effects[["usual", "mm"]])
    assert f"mm {effects.mm.sum():+,.0f}; see effects.csv" in forecast_as_text(
        load_study(str(root / "s.toml")), folder
    )


def test_a_span_has_an_interval_only_where_it_was_calibrated(cli, folder, visit):
    page, totals = visit(folder, "from=2023-05-03&to=2023-05-05"), pd.read_csv(folder / "totals.csv")
    assert_rounded(
        numbers_in(page.inner_text("#chosen")), [totals.query("level == 'network'").DMFMX[1:4].sum()]
    )
    page.click("#presets a:text('All')")
    expect(page.locator("#chosen")).to_contain_text("80%")
    root = folder.parents[1]
    sums = "--origins=all", "--destinations=all", "--every=all"
    done = cli(
        "export",
        root / "s.toml",
        f"--data-dir={root}/data",
        f"--reports-dir={folder.parent}",
        *sums,
        "-o=w.csv",
    )
    mean, _, low, high = numbers_in(page.inner_text("#chosen"))
    assert numbers_in(done.out.splitlines()[-1])[-3:] == [mean, low, high]
    assert_rounded([mean, low, high], pd.read_csv("w.csv").loc[0, COLUMNS[:3]])


def test_without_javascript_the_tables_read(folder, visit):
    page, totals = visit(folder, java_script_enabled=False), pd.read_csv(folder / "totals.csv")
    assert_allclose(numbers(page, "#coming"), totals.loc[totals.level == "network", COLUMNS], atol=0.5)
    assert page.is_visible("#coming") and page.is_visible(".scores") and not page.is_visible("#origin")


def test_a_forecast_alone_renews_the_page(cli, counts, visit):
    (y, days), folder = counts(), Path("reports/a")

    def on_day(length, *command):
        np.savez("a.npz", values=y[:length], times=days[:length])
        cli(*command, "a.npz")

    on_day(116, "backtest", "--methods=iAR,Xmean", "--last=20")
    assert "forecasts best" in visit(folder).inner_text(".answer")
    for length in (117, 118, 120):
        on_day(length, "forecast")
    page = visit(folder, link("1>2"))
    assert_shows(page, folder, "1>2")
    assert "end at Thu 27 Apr 2023" in page.inner_text("body") and "iAR" in page.inner_text(".scores")
    card = pd.read_csv(folder / "scorecard.csv").query("step == 'all' and method == 'DMFMX'")
    live = [row[0] for name, row in table_on(page, "#scorecard table:first-child") if name]
    assert_allclose(live, 100 * card.query("source == 'live'").wape, atol=0.051)
    issued = pd.concat(map(pd.read_parquet, sorted(folder.glob("issued/*")))).query("unique_id == '1>2'")
    latest = issued.groupby("ds")["DMFMX"].last()[:3]
    assert_rounded([row[1] for row in numbers(page, "#recent")[:3]], latest[::-1])
    outputs = json.loads((folder / "manifest.json").read_text())["outputs"]
    assert all(checksum(folder / name) == digest for name, digest in outputs.items())


def test_the_opening_quotes_the_live_errors_of_all_steps(cli, counts, visit):
    y, days = counts()
    for length in range(110, 119):
        np.savez("a.npz", values=y[:length], times=days[:length])
        cli("forecast", "a.npz")
    card = pd.read_csv("reports/a/scorecard.csv").set_index(["source", "method", "sum", "step"]).wape
    said = visit("reports/a").inner_text("#verdict")
    assert (
        f"published forecasts up to 7 days ahead were off by {card['live', 'DMFMX', 'network', 'all']:.1%}"
        in said
    )


def test_a_failure_is_shown_above_the_forecast_and_its_dates(cli, counts, visit):
    y, days = counts()
    np.savez("a.npz", values=y, times=days)
    Path("s.toml").write_text(study := '[source]\nfiles = "a.npz"\n')
    cli("forecast", "s.toml")
    Path("s.toml").write_text(study + "[forcast]\nhorizon = 3")
    for _ in range(2):
        cli("forecast", "s.toml", status=2)
    page = visit("reports/s")
    assert re.search(
        "(?s)held.*last good.*The last run failed:.*forcast", page.inner_text("body > :first-child")
    )
    assert page.locator(".held").count() == 1 and "up to Mon 1 May 2023" in page.inner_text("#made")
    assert_shows(page, "reports/s", "*>*")


def test_a_backtest_on_newer_data_leaves_the_forecast_with_the_series_that_it_saw(cli, counts, visit):
    y, days = counts()
    np.savez("a.npz", values=y[:110], times=days[:110])
    Path("s.toml").write_text(study := '[source]\nfiles = "a.npz"\n')
    cli("forecast", "s.toml")
    before = visit("reports/s").inner_text("#opening > :first-child")
    np.savez("a.npz", values=y[:100], times=days[:100])
    cli("forecast", "s.toml", status=3)  # its forecast is made, and held because the cutoff has moved back
    np.savez("a.npz", values=y, times=days)
    Path("s.toml").write_text(study + '[backtest]\nmethods = ["Xmean"]')
    cli("backtest", "s.toml")
    page = visit("reports/s")
    assert page.inner_text("#opening > :first-child") == before and "Xmean" in page.inner_text(".scores")
    assert_rounded(numbers(page, "#recent")[0][:1], [y[109].sum()])
    assert_shows(page, "reports/s", "*>*")


def test_a_large_network_has_the_routes_that_are_busiest_lately_or_tomorrow(cli, counts, visit, monkeypatch):
    monkeypatch.setattr("dmfm.report.page.explorer.CHART_ROOM", 300)
    monkeypatch.setattr("dmfm.report.page.explorer.FLOW_ROOM", 30)
    y, days = counts(118, (6, 6))
    y[:, 5, 5], y[:, 2, 3] = 0, 20 * y[:, 2, 3]
    y[:, 4, 1] = np.where(np.arange(118) % 7 == 6, 400, 0)  # quiet on average, and busy on the coming Sunday
    np.savez("a.npz", values=y, times=days)
    cli("forecast", "a.npz", "--horizon=1")
    routes = pd.read_csv("reports/a/forecast.csv").unique_id[:36].to_numpy().reshape(6, 6)
    page = visit("reports/a", link(routes[5, 5]))
    assert "forecast.csv has every route" in page.inner_text("#route") and not page.is_visible("#coming")
    assert re.search(r"the 30 busiest, and the past and the intervals of 4\.", page.inner_text("body"))
    for route in (routes[2, 3], routes[4, 1], routes[5, 5][0] + ">*"):
        assert_shows(visit("reports/a", link(route)), "reports/a", route)


def test_a_one_way_network_has_no_balances(cli, counts, visit):
    y, days = counts()
    np.savez("a.npz", values=y, times=days, origins=list("abcd"), destinations=list("xyz"))
    cli("forecast", "a.npz")
    page = visit("reports/a", "place=x")
    assert not re.search("drain|fill|balance|change", page.inner_text("#explorer"), re.IGNORECASE)
    arriving = pd.read_csv("reports/a/forecast.csv")[:12].query("destination == 'x'").DMFMX
    assert_rounded([row[0] for row in numbers(page, "#flows")], sorted(arriving, reverse=True))
    assert not re.search(r"\d\d\.\d+(?![\d%])", page.inner_text("#explorer"))
    heights = page.eval_on_selector_all("#coming tbody th", "cells => cells.map(cell => cell.offsetHeight)")
    assert max(heights) < 35


@pytest.mark.parametrize("pooling", ["", "grid = 500"])
def test_stations_and_squares_are_mapped(cli, counts, visit, pooling):
    y, days = counts(40, (3, 3))
    y[:, 0, 2] *= 50
    index = pd.MultiIndex.from_product([days, list("abc"), list("abc")], names=list("tod"))
    pd.Series(y.ravel(), index, name="n").to_csv("t.csv")
    Path("stations.csv").write_text("id,longitude,latitude\na,10.70,59.90\nb,10.72,59.92\nc,10.74,59.90\n")
    columns = 'time = "t"\norigin = "o"\ndestination = "d"\ncount = "n"'
    Path("s.toml").write_text(f'[source]\nfiles = "t.csv"\n{columns}\nstations = "stations.csv"\n{pooling}')
    cli("forecast", "s.toml")
    flows = visit("reports/s").locator("#map .flow")
    x, y, _, _, end_x, end_y = numbers_in(flows.first.get_attribute("d").replace(",", " "))
    assert flows.count() == 6 and end_x - x > 300 and min(y, end_y) > 400  # east, along the southern edge


def test_a_report_of_the_first_release_keeps_its_table(cli, counts):
    y, days = counts()
    np.savez("daily.npz", values=y, times=days)
    shutil.copytree(Path(__file__).parents[1] / "release/605d09d/written/reports/daily", "reports/daily")
    table = json.loads(Path("reports/daily/manifest.json").read_text())["table"]
    cli("forecast", "daily.npz")
    assert table.splitlines()[3] in Path("reports/daily/index.html").read_text()

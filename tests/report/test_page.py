"""The page, in a real browser."""

import json
import os
import re
import shutil
from pathlib import Path
from urllib.parse import quote, quote_plus

import numpy as np
import pandas as pd
import pytest
from helpers import city, write
from numpy.testing import assert_allclose
from playwright.sync_api import expect, sync_playwright

from dmfm.runtime.files import checksum

pytestmark = pytest.mark.slow
COLUMNS = ["DMFMX", "DMFMX-lo-80", "DMFMX-hi-80", "DMFMX-lo-95", "DMFMX-hi-95"]
ROUTES = {
    "$x\\\\frac$>=1+1": ("$x\\frac$", "=1+1"),
    "a\\>b></script\\><!--<b\\>": ("@Main St", "</script><!--<b>"),
    "=1+1>*": ("=1+1", "All destinations"),
    "*>a\\>b": ("All origins", "@Main St"),
    "*>*": ("All origins", "All destinations"),
}


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not path:
        assert not os.environ.get("DMFM_REQUIRE_BROWSER")
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def visit(browser):
    """Open a report. No page may write to the console or ask for anything."""
    problems, pages = [], []

    def open_page(folder, route="", width=1280, **options):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 900}, **options))
        address = (Path(folder).resolve() / "index.html").as_uri()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda r: r.url.startswith(("data:", "blob:", address)) or problems.append(r.url))
        page.goto(address + (route and f"#route={route}"))
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not problems


def numbers(page, table):
    """A row of numbers for each row of the table."""
    rows = page.eval_on_selector_all(
        f"{table} tbody tr", "rows => rows.map(row => [...row.cells].slice(1).map(cell => cell.textContent))"
    )
    return [[float(n) for n in re.findall(r"-?[\d.]+", " ".join(row).replace(",", ""))] for row in rows]


def assert_shows(page, folder, route):
    published = pd.concat([pd.read_csv(Path(folder, name)) for name in ("forecast.csv", "totals.csv")])
    expected = published.loc[published.unique_id.str.removeprefix("'") == route, COLUMNS].to_numpy()
    shown = np.array(numbers(page, "#coming"))
    assert page.is_visible("#route #coming") and shown.shape == expected.shape
    assert (np.abs(shown - expected) <= np.where(expected < 1000, 0.00501, 0.501)).all()
    assert page.evaluate("document.getElementById('chart').data.at(-1).y") == list(shown[:, 0])


def test_routes_are_picked_by_name_and_by_link(folder, visit):
    page = visit(folder)
    for route, (origin, destination) in ROUTES.items():
        page.get_by_label("Origin").first.select_option(label=origin)
        page.select_option("#destination", label=destination)
        assert page.inner_text("#route-name") == f"{origin} → {destination}"
        assert_shows(page, folder, route)
    for route, (origin, _) in ROUTES.items():
        page.evaluate("hash => { location.hash = hash; }", f"route={quote_plus(route)}")
        expect(page.locator("#route-name")).to_contain_text(origin)
        assert_shows(page, folder, route)
    assert_shows(visit(folder, quote(route := list(ROUTES)[1], safe="")), folder, route)
    assert "no such route" in visit(folder, "%3Cb%3E%E0%A4").inner_text("#route")


def test_routes_are_picked_by_mouse_and_by_keyboard(folder, visit):
    page, order = (
        visit(folder),
        pd.read_parquet(folder / "forecast.parquet").unique_id[:16].to_numpy().reshape(4, 4),
    )
    (cells := page.locator("#matrix .nsewdrag")).scroll_into_view_if_needed()
    box = cells.bounding_box()
    page.mouse.move(x := box["x"] + box["width"] * 5 / 8, y := box["y"] + box["height"] * 3 / 8)
    expect(page.locator("#pointed")).to_contain_text("→")
    page.mouse.click(x, y)
    expect(page).to_have_url(re.compile("#route="))
    assert_shows(page, folder, order[1, 2])
    page.press("#matrix", "ArrowDown")
    page.press("#matrix", "ArrowLeft")
    assert_shows(page, folder, order[2, 1])
    page.press("#origin", "Home")
    assert_shows(page, folder, "*>" + order[1, 1][len(order[1, 1]) // 2 + 1 :])

    point = page.locator("#chart .trace").last.locator(".point").first.bounding_box()
    page.mouse.move(point["x"] + point["width"] / 2, point["y"] + 20)
    expect(page.locator("#chart .hoverlayer")).to_contain_text(re.compile("2023-05-02: .*80%: .*95%: "))


def test_the_past_is_the_counts_and_the_backtest(folder, visit):
    page, tested = visit(folder, quote("=1+1>=1+1")), pd.read_parquet(folder / "forecasts.parquet")
    expected = tested.loc[tested.unique_id == "=1+1>=1+1", ["y", "DMFMX"]].to_numpy()[::-1]
    rows = numbers(page, "#recent")
    assert_allclose([row for row in rows if len(row) == 2], expected, atol=0.5)
    assert rows.count([]) == 1  # the day that is missing


@pytest.mark.parametrize("width", [1280, 360])
def test_it_opens_with_the_forecast_and_fits_the_screen(folder, visit, width):
    page, total = visit(folder, width=width), pd.read_csv(folder / "totals.csv")["DMFMX"][0]
    assert page.inner_text(".answer").startswith(f"Forecast: {total:,.0f} trips on all routes for 2023-05-02")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert "DMFMX" in page.inner_text(".best") and page.locator("#map .flow").count() == 12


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
    page = visit(folder, "1%3E2")
    assert_shows(page, folder, "1>2")
    assert f"end at {days[115]}" in page.inner_text("body") and "iAR" in page.inner_text(".scores")
    assert_allclose(
        np.array(numbers(page, "#live"))[:, 1], pd.read_csv(folder / "live.csv").rmse_counts, atol=0.01
    )
    issued = pd.concat(map(pd.read_parquet, sorted(folder.glob("issued/*")))).query("unique_id == '1>2'")
    latest = issued.groupby("ds")["DMFMX"].last()[:3]
    assert_allclose([row[1] for row in numbers(page, "#recent")[:3]], latest[::-1], atol=0.01)
    outputs = json.loads((folder / "manifest.json").read_text())["outputs"]
    assert all(checksum(folder / name) == digest for name, digest in outputs.items())


def test_a_hold_comes_first_and_the_last_good_forecast_stands(cli, counts, visit):
    y, days = counts()
    np.savez("a.npz", values=y, times=days)
    Path("s.toml").write_text(study := '[source]\nfiles = "a.npz"\n')
    cli("forecast", "s.toml")
    Path("s.toml").write_text(study + "[checks]\nmax_age_days = 3")
    cli("forecast", "s.toml", status=3)
    page = visit("reports/s")
    assert "max_age_days" in page.inner_text("h1 + .held") and "last good" in page.inner_text(".answer")
    assert_shows(page, "reports/s", "*>*")


def test_a_large_network_has_its_busiest_routes_and_every_total(cli, counts, visit, monkeypatch):
    monkeypatch.setattr("dmfm.report.page.explorer.ROOM", 15_000)
    y, days = counts(60, (6, 6))
    y[:, 5, 5], y[:, 2, 3] = 0, 20 * y[:, 2, 3]
    np.savez("a.npz", values=y, times=days)
    cli("forecast", "a.npz")
    routes = pd.read_csv("reports/a/forecast.csv").unique_id[:36].to_numpy().reshape(6, 6)
    page = visit("reports/a", quote(routes[5, 5]))
    assert "forecast.csv has every route" in page.inner_text("#route") and not page.is_visible("#coming")
    assert re.search(r"all the totals and the \d+ busiest of the 36 routes", page.inner_text("body"))
    for route in (routes[2, 3], routes[5, 5][0] + ">*"):
        assert_shows(visit("reports/a", quote(route)), "reports/a", route)


@pytest.mark.parametrize("pooling", ["", "grid = 500"])
def test_stations_and_squares_are_mapped(cli, counts, pooling):
    y, days = counts(40, (3, 3))
    y[:, 0, 2] *= 50
    rows = pd.Series(
        y.ravel(), pd.MultiIndex.from_product([days, list("abc"), list("abc")], names=list("tod"))
    )
    rows.rename("n").to_csv("t.csv")
    Path("stations.csv").write_text("id,longitude,latitude\na,10.70,59.90\nb,10.72,59.92\nc,10.74,59.90\n")
    columns = 'time = "t"\norigin = "o"\ndestination = "d"\ncount = "n"'
    Path("s.toml").write_text(f'[source]\nfiles = "t.csv"\n{columns}\nstations = "stations.csv"\n{pooling}')
    cli("forecast", "s.toml")
    flows = re.findall(
        r'class="flow" d="M(\d+),(\d+)Q\S+ (\d+),(\d+)"', Path("reports/s/index.html").read_text()
    )
    x, y, end_x, end_y = map(int, flows[-1])  # the largest, drawn last, runs east along the southern edge
    assert len(flows) == 6 and end_x - x > 300 and min(y, end_y) > 350


def test_a_report_of_the_first_release_keeps_its_table(cli, counts):
    y, days = counts()
    np.savez("daily.npz", values=y, times=days)
    shutil.copytree(Path(__file__).parents[1] / "release/605d09d/written/reports/daily", "reports/daily")
    table = json.loads(Path("reports/daily/manifest.json").read_text())["table"]
    cli("forecast", "daily.npz")
    assert table.splitlines()[3] in Path("reports/daily/index.html").read_text()


def test_a_place_is_found_by_search_map_and_list_and_shows_places_csv(cli, visit):
    city(days=15)[0].to_parquet("t.parquet")
    stations = [f"s{at:02},{at} <b>& Main,{10 + at / 100},{60 + at % 3 / 100}" for at in range(20)]
    write(*stations, header="id,name,longitude,latitude", name="stations.csv")
    columns = 'time = "when"\norigin = "from"\ndestination = "to"\nstations = "stations.csv"'
    series = 'every = "hour"\nsparse = true\nnames = "stations.csv"'
    Path("s.toml").write_text(f'[source]\nfiles = "t.parquet"\n{columns}\n[series]\n{series}')
    cli("forecast", "s.toml")
    page, places = visit("reports/s", width=390), pd.read_csv("reports/s/places.csv").set_index("place")
    shown = [name + end for name in ("departures", "arrivals", "balance") for end in ("", "-lo-80", "-hi-80")]

    def assert_shows_place(place):
        expect(page.locator("#place-name")).to_have_text(f"{int(place[1:])} <b>& Main")
        assert_allclose(numbers(page, "#place-coming"), places.loc[place, shown], atol=0.00501)

    for typed, place in [("s07", "s07"), ("main 13", "s13")]:
        page.fill("#place-search", typed)
        page.press("#place-search", "Enter")
        assert_shows_place(place)
    routes = pd.read_csv("reports/s/forecast.csv").query("origin == 's13' and destination != 'other'")
    most = routes.groupby("destination").DMFMX.sum().nlargest(5)
    assert_allclose([row[0] for row in numbers(page, "#place-destinations")[:5]], most, atol=0.00501)
    page.click("#draining a >> nth=0")
    assert_shows_place(places.balance.idxmin())
    page.click("#filling a >> nth=0")
    assert_shows_place(places.balance.idxmax())
    page.locator("#place-map").scroll_into_view_if_needed()
    dot = page.locator("#place-map .trace").first.locator(".point").nth(4).bounding_box()
    page.mouse.move(x := dot["x"] + dot["width"] / 2, y := dot["y"] + dot["height"] / 2)
    expect(page.locator("#place-map .hoverlayer")).to_contain_text("4 <b>& Main")
    page.mouse.click(x, y)
    assert_shows_place("s04")
    assert page.url.endswith("#place=s04") and page.evaluate("document.documentElement.scrollWidth") <= 390

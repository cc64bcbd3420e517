"""The page of a dense city's stations by the hour, in a real browser."""

import contextlib
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, assert_rounded, city, numbers_in, table_on
from playwright.sync_api import expect

from dmfm.cli import main
from dmfm.errors import Held
from dmfm.pipeline.run import Request
from dmfm.pipeline.sequence import execute

pytestmark = pytest.mark.slow
PLACES, DAYS = 150, 15
STUDY = HOURLY_STUDY.replace("[series]", 'stations = "stations.csv"\n[series]') + 'names = "stations.csv"\n'
MORNING = "from=2024-01-16T07:00&to=2024-01-16T10:00"
NAMES = {f"s{at:02}": f"Stop {at} <b>& Main" for at in range(PLACES)} | {"s40": "Canal St & Adams St"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A folder with a published forecast. Half the stations crowd the centre, and an old hour is empty."""
    root, rng = tmp_path_factory.mktemp("city"), np.random.default_rng(0)
    trips = city(places=PLACES, days=DAYS + 1, rate=2)[0]
    trips = trips[trips["when"].dt.floor("h") != "2024-01-03 08:00"]
    trips.to_parquet(root / "all.parquet")
    trips[trips["when"] < "2024-01-16"].to_parquet(root / "t.parquet")
    points = rng.normal(size=(2, PLACES)) * rng.choice([0.002, 0.02], PLACES)
    stations = {
        "id": list(NAMES),
        "name": NAMES.values(),
        "longitude": 10 + points[0],
        "latitude": 60 + points[1],
    }
    pd.DataFrame(stations).to_csv(root / "stations.csv", index=False)
    (root / "s.toml").write_text(STUDY)
    with contextlib.chdir(root):
        assert main(["forecast", "s.toml"]) == 0
    return root


@pytest.fixture(scope="module")
def report(root):
    return root / "reports/s"


@pytest.fixture
def copy(root, cli):
    shutil.copytree(root, ".", dirs_exist_ok=True)
    return Path("reports/s")


def by_hour(report, name):
    table = pd.read_csv(report / name, parse_dates=["ds"])
    return table.assign(hour=table["ds"].dt.hour)


def assert_place(page, place):
    expect(page.locator("#place-name")).to_contain_text(NAMES[place])


def test_the_lists_are_of_the_balance_by_the_end_of_the_chosen_time(report, visit):
    page, places = visit(report), by_hour(report, "places.csv").set_index("place")
    page.select_option("#to", label="Tue 16 Jan 09:00")
    expect(page.locator("#draining h3")).to_have_text("Will drain most, Tue 16 Jan, 00:00 to 09:00")
    by_nine = places.query("hour == 8")[["balance", "balance-lo-80", "balance-hi-80"]]
    for table, expected in [
        ("#draining", by_nine.nsmallest(10, "balance")),
        ("#filling", by_nine.nlargest(10, "balance")),
    ]:
        names, shown = zip(*table_on(page, table))
        assert list(names) == [NAMES[place] for place in expected.index]
        assert_rounded(shown, expected)
    page.select_option("#from", label="Tue 16 Jan 07:00")
    expect(page).to_have_url(re.compile("#from=2024-01-16T07:00&to=2024-01-16T09:00$"))
    expect(page.locator("#draining h3")).to_contain_text("07:00 to 09:00")
    changes = (by_nine.balance - places.query("hour == 6").balance).nsmallest(10)
    assert_rounded([row for _, row in table_on(page, "#draining")], changes.to_frame())  # and no bounds


def test_one_time_drives_the_flows_the_matrix_and_a_places_destinations(report, visit):
    rows = by_hour(report, "forecast.csv").query("7 <= hour < 10 and destination != 'other'")
    routes, page = rows.groupby(["origin", "destination"]).DMFMX.sum(), visit(report, MORNING)
    between = routes[[origin != destination for origin, destination in routes.index]].nlargest(10)
    assert_rounded([row[0] for _, row in table_on(page, "#flows")], between)
    page.locator("#matrix td[style*='100%']").first.hover()
    origin, destination, trips = re.split(" → |: ", page.inner_text("#pointed"))
    ids = {name: place for place, name in NAMES.items()}
    assert_rounded(numbers_in(trips), [routes[ids[origin], ids[destination]]])
    arrows = page.inner_html("#map .flows")
    assert arrows != visit(report, "from=16:00&to=19:00").inner_html("#map .flows")
    assert arrows == visit(report, "from=2024-01-09T07:00&to=2024-01-09T10:00").inner_html("#map .flows")
    page = visit(report, f"{MORNING}&place=s13")
    assert_rounded([row[0] for _, row in table_on(page, "#flows")[:5]], routes["s13"].nlargest(5))
    columns = [
        name + end for name in ("departures", "arrivals", "balance") for end in ("", "-lo-80", "-hi-80")
    ]
    hours, shown = zip(*table_on(page, "#place-coming"))
    assert hours[8] == "Tue 16 Jan 08:00\u201309:00"
    assert_rounded(shown, by_hour(report, "places.csv").query("place == 's13'")[columns])


def test_the_middle_of_each_of_the_largest_dots_opens_that_station(report, visit):
    page = visit(report)
    script = (
        "dots => dots.map(dot => [dot.textContent, ...['cx', 'cy', 'r'].map(key => +dot.getAttribute(key))])"
    )
    page.click("#zoom-all")
    dots = pd.DataFrame(page.eval_on_selector_all("#map circle", script), columns=["name", "x", "y", "r"])
    largest = dots.nlargest(20, "r")
    crowded = [
        (np.hypot(dots.x - dot.x, dots.y - dot.y) < dot.r + dots.r).sum() > 1 for dot in largest.itertuples()
    ]
    assert len(dots) == PLACES and sum(crowded) >= 8
    for dot in largest.itertuples():
        page.locator("#map").click(position={"x": dot.x, "y": dot.y})
        expect(page.locator("#place-name")).to_contain_text(dot.name)
        page.go_back()
        expect(page.locator("#place-name")).to_contain_text("Busiest routes")
        page.click("#zoom-all")


def test_the_map_zooms_to_a_place_and_its_arrows_are_long_enough_to_read(report, visit):
    page = visit(report, MORNING)
    lengths = page.eval_on_selector_all("#map .flow", "paths => paths.map(path => path.getTotalLength())")
    assert (
        10 <= len(lengths) <= 20
        and np.median(lengths) > 50
        and page.locator("#map").bounding_box()["height"] > 600
    )
    page.click("#draining a >> nth=0")
    expect(page.locator("#map .picked")).to_have_count(1)
    named = {text for text, _ in table_on(page, "#flows")} - {"Elsewhere"}
    in_view = set(page.locator("#map circle title").all_text_contents())
    assert named <= in_view and len(in_view) < PLACES
    expect(page.locator("#place-name")).to_be_in_viewport()


def test_search_and_back(report, visit):
    page = visit(report)
    search = page.locator("#place-search")
    for typed, place in [("s07", "s07"), ("main 13", "s13"), ("Canal and Adams", "s40")]:
        search.fill(typed)
        search.press("Enter")
        assert_place(page, place)
    search.clear()
    search.press_sequentially("999")
    assert page.inner_text("#matches") == "No place has that name or id."
    search.press("Enter")
    expect(page.locator("#place-summary")).to_have_text("This study has no such place.")
    assert "99 " not in page.inner_text("#place")
    for place in ("s40", "s13", "s07"):
        page.go_back()
        assert_place(page, place)


def test_a_list_works_by_keyboard(report, visit):
    page = visit(report)
    name = page.inner_text("#filling a >> nth=0")
    page.press("#filling a >> nth=0", "Enter")
    expect(page.locator("#place-name")).to_contain_text(name)
    expect(page.locator("#place-name")).to_be_focused()


def test_on_a_phone_a_swipe_scrolls_the_balance_fits_and_old_gaps_are_folded(report, visit):
    page = visit(report, width=390, has_touch=True, is_mobile=True)
    assert "empty_periods" in page.text_content("#notes") and "empty_periods" not in page.inner_text("body")
    assert "The data has gaps" in page.text_content("#notes") and not page.locator(".flag").count()
    session = page.context.new_cdp_session(page)
    for element in ("#map", "#matrix"):
        page.locator(element).evaluate("element => element.scrollIntoView({block: 'center'})")
        top, drawn = page.evaluate("scrollY"), page.inner_html(element)
        for kind, y in [("Start", 500), *(("Move", 500 - 20 * step) for step in range(1, 9)), ("End", None)]:
            points = [{"x": 250, "y": y}] if y else []
            session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        page.wait_for_function("top => scrollY > top + 80", arg=top)
        assert page.inner_html(element) == drawn and "#" not in page.url
    page = visit(report, "place=s13", width=390)
    page.click("#place summary")
    cell = page.locator("#place-coming td").nth(2).bounding_box()
    assert cell["x"] + cell["width"] <= 390 and page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize("command", ["forecast", "run"])
def test_a_held_page_has_the_numbers_of_the_one_before(copy, visit, command):
    links = "", f"{MORNING}&place=s13&route=s13%3Es14"

    def shown():
        return [visit(copy, link).text_content("body") for link in links]

    before, trips = shown(), pd.read_parquet("all.parquet")
    pd.concat([trips, *[trips[trips["when"] >= "2024-01-16"]] * 9]).to_parquet("t.parquet")
    Path("s.toml").write_text(STUDY + '[backtest]\nmethods = ["SeasonalMean"]\nlast = 12')
    with pytest.raises(Held):
        execute(
            Request(command=command, argument="s.toml", data_dir=Path("data"), reports_dir=Path("reports"))
        )
    notice = visit(copy).text_content("body > .held:first-child")
    assert "is held" in notice and "come late" not in notice
    assert [text.removeprefix(notice) for text in shown()] == before


def test_with_stock_and_sums_the_page_has_what_their_files_have(cli, copy, visit):
    pd.DataFrame({"place": list(NAMES), "capacity": 12, "count": 6}).to_csv("docks.csv", index=False)
    pd.DataFrame({"place": list(NAMES), "group": np.repeat(["west", "east"], PLACES // 2)}).to_csv(
        "g.csv", index=False
    )
    sums = '[sums.morning]\norigins = "g.csv"\ndestinations = "g.csv"\nevery = "day"\nhours = [7, 10]'
    Path("s.toml").write_text(f'{STUDY}[stock]\nfile = "docks.csv"\n{sums}')
    said = cli("forecast", "s.toml").out
    page, stock = visit(copy, "to=2024-01-16T09:00"), pd.read_csv(copy / "stock.csv", index_col="name")
    for table, state in [("#draining", "empty"), ("#filling", "full")]:
        by = pd.to_datetime(stock[f"{state}_by"])
        expected, shown = by[by <= "2024-01-16 09:00"], dict(table_on(page, table))
        assert page.inner_text(f"{table} h3") == f"{len(expected)} will run {state} by Tue 16 Jan 09:00"
        assert shown and shown == {
            name: [6, 12, at.hour, 0, stock.target[name]] for name, at in expected.items()
        }
    box = page.locator("#draining .tall")
    page.click("#draining .more")
    assert box.evaluate("box => box.scrollHeight <= box.clientHeight")
    assert f"{stock.empty_by.count()} will likely run empty and {stock.full_by.count()} full" in said
    morning = pd.read_csv(copy / "sums/morning.csv")[["DMFMX", "DMFMX-lo-80", "DMFMX-hi-80"]]
    assert_rounded([row for _, row in table_on(page, "#sums")], morning.to_numpy().reshape(2, 6))

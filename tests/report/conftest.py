import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapefile
from playwright.sync_api import sync_playwright

from dmfm.cli import main

LABELS = ["</script><!--<b>", "$x\\frac$", "=1+1", "a>b"]
STUDY = """name = "odd_<i>"
[source]
files = "counts.npz"
[series]
holidays = "US"
missing = [2023-04-20]
names = "names.csv"
[regressors]
file = "rain.csv"
time = "day"
columns = ["mm"]
[backtest]
last = 30
ranks = [2, 2]
[report]
description = "<script>alert(1)</script> *bikes*"
shapes = "zones.zip"
"""


@pytest.fixture(scope="session")
def folder(tmp_path_factory, counts):
    """The report of a study with awkward labels and every optional part."""
    root = tmp_path_factory.mktemp("report")
    y, days = counts(120, (4, 4))
    rain = np.random.default_rng(0).integers(2, size=127)
    np.savez(
        root / "counts.npz",
        values=np.round(y * (1 - 0.3 * rain[:120, None, None])) * 1000,
        times=days,
        origins=LABELS,
        destinations=LABELS,
    )
    pd.DataFrame({"day": pd.date_range(days[0], periods=127).strftime("%d.%m.%Y"), "mm": 2.5 * rain}).to_csv(
        root / "rain.csv", sep=";", decimal=","
    )
    (root / "names.csv").write_text("id,name\na>b,@Main St\n")
    with shapefile.Writer(root / "zones") as shapes:
        shapes.field("id", "C")
        for x, label in enumerate(LABELS):
            shapes.poly([[(x, 0), (x, 1), (x + 1, 1), (x + 1, 0)]])
            shapes.record(label)
    with zipfile.ZipFile(root / "zones.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf"):
            archive.write(root / f"zones.{suffix}", f"zones/zones.{suffix}")
    (root / "s.toml").write_text(STUDY)
    for command in ("forecast", "backtest"):
        assert (
            main([command, str(root / "s.toml"), f"--data-dir={root}/data", f"--reports-dir={root}/reports"])
            == 0
        )
    return root / "reports" / "odd_<i>"


@pytest.fixture(scope="session")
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

    def open_page(folder, link="", width=1280, **options):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 900}, **options))
        address = (Path(folder).resolve() / "index.html").as_uri()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda r: r.url.startswith(("data:", "blob:", address)) or problems.append(r.url))
        page.goto(address + (link and f"#{link}"))
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not problems

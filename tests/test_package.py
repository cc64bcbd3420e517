"""Imports stay light, and the docs' examples run as printed."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import blocks

import dmfm
from dmfm.cli.parser import build_parser
from dmfm.ingest.panel_file import load_panel
from dmfm.study.keys import Section

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from dmfm import *", "prefect duckdb matplotlib"),
        ("import dmfm.cli", "prefect numpy"),
        ("import dmfm.pipeline.report", "prefect"),
    ],
)
def test_imports_stay_light(code, absent):
    loaded = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "dmfm" in loaded.stdout and not set(absent.split()) & set(loaded.stdout.split())


@pytest.mark.parametrize("name", ["library.md", "known-ahead.md", "tutorial.md"])
def test_python_examples_run(name, cli):
    examples, namespace = blocks(ROOT / "docs" / name, "python"), {}
    assert examples
    for example in examples:
        exec(example, namespace)


@pytest.mark.slow
def test_the_guide_to_sums(cli):
    run_as_printed("\n".join(blocks(ROOT / "docs/sums.md", "sh")))
    mornings, loads, month = (pd.read_csv(f"{name}.csv") for name in ("mornings", "loads", "month"))
    routes = pd.read_csv("reports/demo/forecast.csv")
    assert mornings.query("origin == 'north'").DMFMX.sum() == pytest.approx(
        routes.query("origin <= 3").DMFMX.sum()
    )
    assert loads.query("origin == '2-3'").DMFMX.sum() == pytest.approx(
        routes.query("origin <= 2 and destination == 3").DMFMX.sum()
    )
    assert month.DMFMX[0] == pytest.approx(routes.query("ds < '2018-02'").DMFMX.sum())
    exec(blocks(ROOT / "docs/sums.md", "python")[0], {})


def run_as_printed(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = re.sub(r"^pip install.*", "", script, flags=re.MULTILINE)
    result = subprocess.run(
        ["sh", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_the_guide_to_your_own_data(cli):
    """It runs on the real flights, with a short `backtest` for `run` to spare time."""
    script = "\n".join(blocks(ROOT / "docs/your-data.md", "sh"))
    run_as_printed(script.replace("dmfm run", "dmfm backtest --last=15"))
    Path("flights.toml").write_text(blocks(ROOT / "docs/your-data.md", "toml")[0])
    cli("ingest", "flights.toml")
    series, flights = load_panel(Path("data/flights/series.npz")), pd.read_csv("flights.csv.zip")
    flown = flights[flights["dest"].isin(series.destinations)]
    assert series.values.shape == (365, 3, 20)
    assert list(series.values.sum(axis=(1, 2))) == list(flown.groupby(["month", "day"]).size())
    assert pd.read_csv("reports/flights/rmse.csv")["rmse"].notna().all()


def test_documented_commands_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("dmfm ")
    ]
    assert len(lines) >= 8
    for line in lines:
        assert build_parser().parse_args(shlex.split(line.partition(" > ")[0], comments=True)[1:]).command


def test_every_study_key_is_documented():
    text = (ROOT / "docs/study-keys.md").read_text("utf-8")
    keys = {key for section in Section.__subclasses__() for key in section.model_fields}
    assert not [key for key in keys if not re.search(rf"`\[?{key}\]?`", text)]


@pytest.mark.parametrize("name", [name for name in dmfm.__all__ if not name.endswith("Warning")])
def test_each_public_name_has_an_example_that_runs(name, cli):
    example = doctest.DocTestParser().get_doctest(
        getattr(dmfm, name).__doc__, {"dmfm": dmfm, "np": np}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_api_reference_is_current():
    written = subprocess.check_output([sys.executable, ROOT / "docs/write_api.py"], text=True)
    assert written == (ROOT / "docs/api.md").read_text("utf-8"), "run `make api`"
    assert all(f"\n## {name}\n" in written for name in dmfm.__all__)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "data/README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`|\$.*?\$", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^#)"]*)#?([^)"]*)', text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor.removesuffix("-1") in slugs, f"{target}#{anchor}"

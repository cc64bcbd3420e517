"""One more daily file arrives, and it is bad."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DAYS = pd.date_range("2024-01-01", periods=45)
NEW = DAYS[-1]
COLUMNS = 'time = "when"\norigin = "from"\ndestination = "to"'
FILES = 'files = "in/*.csv"', ""
URL = 'url = "in/{year}-{month}-{day}.csv"', 'start = 2024-01-01\nend = "latest"'


def day_of_trips(day, size=1500):
    rng = np.random.default_rng(day.toordinal())
    size = rng.poisson(size)
    places = rng.choice([f"p{i}" for i in range(12)], (2, size))
    when = day + pd.to_timedelta(np.sort(rng.integers(86400, size=size)), "s")
    return pd.DataFrame({"when": when, "from": places[0], "to": places[1]})


def deliver(day, content):
    Path("in").mkdir(exist_ok=True)
    text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    Path(f"in/{day:%F}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.fixture(scope="module")
def stores():
    return {}


@pytest.fixture
def study(cli, stores, tmp_path):
    """Publishes a forecast from all the days but the last."""

    def write(source=FILES, series="", rest=""):
        Path("s.toml").write_text(
            f"[source]\n{source[0]}\n{COLUMNS}\n[series]\n{source[1]}\n{series}\n{rest}"
        )
        if not Path("in").exists():
            if source in stores:
                shutil.copytree(
                    stores[source], ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("s.toml")
                )
            else:
                for day in DAYS[:-1]:
                    deliver(day, day_of_trips(day))
                cli("forecast", "s.toml")
                stores[source] = shutil.copytree(".", tmp_path.with_name(f"{tmp_path.name}-kept"))

    return write


def status(cli):
    return json.loads(cli("status", "s.toml", "--json").out)


def published():
    return Path("reports/s/forecast.csv").read_text()


TODAY, YESTERDAY = day_of_trips(NEW), day_of_trips(DAYS[-2])
HELD = {
    "every id renamed": (TODAY.assign(**{end: "n" + TODAY[end] for end in ("from", "to")}), "unknown places"),
    "three renamed": (
        TODAY.replace({f"p{i}": f"n{i}" for i in range(3)}),
        "unknown places, such as n0, n1, n2",
    ),
    "blank destinations": (
        TODAY.assign(to=TODAY["to"].where(TODAY.index % 5 > 1)),
        "40% of the rows have a blank",
    ),
    "yesterday again": (YESTERDAY.to_csv(index=False, lineterminator="\r\n"), "files overlap"),
    "sorted by place and cut": (TODAY.sort_values("from")[:900], "no trips from"),
    "many times unreadable": (
        TODAY.assign(when=TODAY["when"].astype(str).where(TODAY.index % 3 > 0, "?")),
        "lost 33%",
    ),
    "no bytes": ("", "is empty"),
    "not a table": (b"PAR1 and no more", "damaged"),
}
SET_ASIDE = {
    "a header alone": (TODAY[:0], "no rows below the header"),
    "the first 60%": (TODAY[:900], "unfinished last period"),
    "no readable time": (TODAY.assign(when="soon"), "adds nothing"),
    "only a stray": (TODAY[:1].assign(when="2025-02-01 08:00"), "stray dates"),
}


@pytest.mark.parametrize("case", HELD)
def test_what_is_broken_holds_the_forecast_until_it_is_mended(cli, study, case):
    (content, cause), _ = HELD[case], study()
    before = published()
    deliver(NEW, content)
    error = cli("forecast", "s.toml", status=3).err
    assert cause in error and "--force" in error and published() == before
    assert status(cli)["state"] == "held" and cause in " ".join(status(cli)["reasons"])
    assert "held: " in cli("status", "s.toml").out
    deliver(NEW, TODAY)
    cli("forecast", "s.toml")
    assert [status(cli)[key] for key in ("state", "last_period", "reasons", "warnings")] == [
        "published",
        f"{NEW:%F}",
        [],
        [],
    ]


@pytest.mark.parametrize("case", SET_ASIDE)
def test_what_can_be_set_aside_leaves_the_forecast_as_it_was(cli, study, case):
    (content, cause), _ = SET_ASIDE[case], study()
    before = published()
    deliver(NEW, content)
    cli("forecast", "s.toml")
    assert published() == before and cause in " ".join(status(cli)["warnings"])


@pytest.mark.parametrize("source", [FILES, URL], ids=["files", "url"])
@pytest.mark.parametrize("case", ["blank destinations", "no bytes", "a header alone", "the first 60%"])
def test_a_bad_day_before_a_good_one_is_a_gap(cli, study, source, case):
    study(source)
    deliver(NEW, (HELD | SET_ASIDE)[case][0])
    deliver(after := NEW + pd.Timedelta(days=1), day_of_trips(after))
    cli("forecast", "s.toml")
    assert any(f"{NEW:%F}" in warning and "as gaps" in warning for warning in status(cli)["warnings"])
    assert pd.read_csv("reports/s/forecast.csv")["DMFMX"][:144].sum() == pytest.approx(1500, rel=0.04)


def test_a_day_that_stands_in_two_files_is_a_gap(cli, study):
    study()
    deliver(NEW, pd.concat([YESTERDAY, TODAY]))
    assert "files overlap" in cli("forecast", "s.toml").err
    assert pd.read_csv("reports/s/forecast.csv")["DMFMX"][:144].sum() == pytest.approx(1500, rel=0.04)


@pytest.mark.parametrize("case", ["blank destinations", "no bytes"])
@pytest.mark.parametrize("is_stored", [True, False])
def test_an_older_fault_only_warns(cli, study, case, is_stored):
    study()
    content, cause = HELD[case]
    deliver(DAYS[20], content.assign(when=content["when"] - (NEW - DAYS[20])) if len(content) else content)
    if not is_stored:
        shutil.rmtree("data")
    cli("forecast", "s.toml")
    assert (
        cause in " ".join(status(cli)["warnings"]) and np.load("data/s/series.npz")["values"][20].sum() != 0
    )


@pytest.mark.parametrize("source", [FILES, URL], ids=["files", "url"])
def test_one_stray_row_is_named_and_changes_nothing(cli, study, source):
    study(source)
    deliver(NEW, TODAY)
    cli("forecast", "s.toml")
    clean, usual = published(), status(cli)["warnings"]
    deliver(NEW, pd.concat([TODAY, TODAY[:1].assign(when="2025-02-01 08:00")]))
    cli("forecast", "s.toml")
    assert published() == clean and len(status(cli)["warnings"]) == len(usual) + 1


def test_half_the_usual_volume_is_published_with_a_warning(cli, study):
    study()
    deliver(NEW, TODAY[::2])
    for _ in range(2):
        cli("forecast", "s.toml")
        assert (
            status(cli)["state"] == "published" and f"unusual volume: {NEW:%F}" in status(cli)["warnings"][0]
        )


def test_old_data_holds_and_a_flag_publishes_regardless(cli, study):
    study(rest="[checks]\nmax_age_days = 3")
    assert "raise max_age_days" in cli("forecast", "s.toml", status=3).err
    cli("forecast", "s.toml", "--force")
    assert status(cli)["state"] == "published" and "--force" in status(cli)["warnings"][0]


def test_a_forecast_that_explodes_or_fails_is_held(cli):
    noise = np.random.default_rng(0).random((60, 9, 9))
    np.savez("s.npz", values=noise + 1.25 ** np.arange(60)[:, None, None])
    assert json.loads(cli("status", "s.npz", "--json").out)["state"] == "none"
    assert "explodes" in cli("forecast", "s.npz", "--method=iAR", "--horizon=14", status=3).err
    assert "VAR cannot be estimated" in cli("forecast", "s.npz", "--method=VAR", status=3).err
    assert not Path("reports/s/forecast.csv").exists()


def test_a_run_that_stops_says_so_in_the_status(cli, study):
    study()
    Path(f"in/{DAYS[9]:%F}.csv").unlink()
    cli("forecast", "s.toml", status=2)
    assert "has vanished" in status(cli)["reasons"][0]


@pytest.mark.parametrize(
    ("age", "usual_delay", "is_late"), [(2, 0, False), (6, 0, True), (23, 21, False), (27, 21, True)]
)
def test_a_source_is_late_by_its_own_standard(cli, age, usual_delay, is_late):
    last = pd.Timestamp(time.time(), unit="s").normalize() - pd.Timedelta(days=age)
    for day in pd.date_range(end=last, periods=12):
        deliver(day, day_of_trips(day, 100))
        arrival = (day + pd.Timedelta(days=1 + usual_delay)).timestamp()
        os.utime(f"in/{day:%F}.csv", (arrival, arrival))
    for end, expected in (('end = "latest"', is_late), ("", False)):
        Path("s.toml").write_text(f"[source]\n{FILES[0]}\n{COLUMNS}\n[series]\n{end}")
        assert ("overdue" in cli("forecast", "s.toml").err) == expected


def test_a_change_in_the_top_places_shows_the_line_that_pins_them(cli):
    values = np.tile(np.diag([100.0, 50, 49]), (31, 1, 1))
    values[20, 2, 2] = 90  # the last period before the test span, once there are 31
    Path("s.toml").write_text('[source]\nfiles = "y.npz"\n[series]\ntop = 2\n[backtest]\nlast = 10')
    for length in (30, 31):
        np.savez("y.npz", values=values[:length], times=DAYS[:length])
        error = cli("forecast", "s.toml").err
    assert "2 in, 1 out" in error and 'places = ["0", "1"]' in error

"""Spellings, totals, renumbered ids, and rows that stand twice."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import trips, write
from hypothesis import given, settings
from hypothesis import strategies as st


def key_shown(result, key):
    return re.search(rf"{key} = [\[{{].*[\]}}]", result.err)[0]


@pytest.mark.parametrize(
    "spelling",
    [
        "Old\xa0Town",
        "\uff2f\uff4c\uff44\u3000\uff34\uff4f\uff57\uff4e",
        "Old  Town",
        "Old Town\0",
        "\u200bOld Town",
    ],
)
def test_spellings_that_are_certainly_one_label(ingest, spelling):
    write("2024-01-01,Old Town,Old Town", f"2024-01-01,{spelling},{spelling}")
    for places in ("", 'places = ["Old\\u00a0Town"]'):
        result = ingest(series=places)
        assert result.cells == {("2024-01-01", "Old Town", "Old Town"): 2} and "warning" not in result.err


@pytest.mark.parametrize(
    "labels",
    [
        ["Old Town", "OLD TOWN", "Old Town."],
        ["1000.1", "1000.10"],
        ["101", "00101", "101.0"],
        ["Café St-Jean", "Cafe St Jean", "CafÃ© St-Jean"],
    ],
)
def test_look_alikes_stay_apart_with_the_merge_to_write(ingest, cli, labels):
    write(*(f"2024-01-01,{label},x" for label in labels), header="when,origin,destination")
    columns = 'time = "when"\norigin = "origin"\ndestination = "destination"'
    apart = ingest(columns=columns)
    assert sorted(apart.series.origins) == sorted(labels)
    merged = ingest(columns=columns, series=key_shown(apart, "merge"))
    assert merged.series.values.ravel().tolist() == [len(labels)] and "warning" not in merged.err
    assert (
        tomllib.loads(cli("init", "t.csv").out)["series"]["merge"]
        == tomllib.loads(key_shown(apart, "merge"))["merge"]
    )


def test_merge_and_exclude(ingest):
    write("2024-01-01,GOA,DEL", "2024-01-01,DABOLIM,DEL", "2024-01-01,TEST,DEL")
    result = ingest(series='merge = { DABOLIM = ["GOA"] }\nexclude = ["TEST"]')
    assert result.cells == {("2024-01-01", "DABOLIM", "DEL"): 2} and result.rows["dropped"] == {
        "excluded places": 1
    }
    assert "no rows name the places Test" in ingest(series='exclude = ["Test"]').err
    assert "'b' twice" in ingest(series='merge = { a = ["b"], b = ["c"] }', status=2).err


@pytest.mark.parametrize("name", ["Total", "ZZ"])
def test_a_total_among_the_places(ingest, cli, name):
    table = (
        trips(days=20).groupby([pd.Grouper(key="when", freq="D"), "from", "to"], as_index=False)["n"].sum()
    )
    total = table.groupby(["when", "from"], as_index=False)["n"].sum().assign(to=name)
    pd.concat([table, total]).to_csv("t.csv", index=False)
    key = key_shown(ingest(source='count = "n"'), "exclude")
    assert ingest(source='count = "n"', series=key).series.values.sum() == table["n"].sum()
    assert tomllib.loads(cli("init", "t.csv").out)["series"]["exclude"] == [name]


def test_a_hub_is_not_a_total(ingest):
    write(
        *(
            f"2024-01-0{day},{a},{b}"
            for day in (1, 2, 3)
            for spoke in "abc"
            for a, b in ((spoke, "h"), ("h", spoke))
        )
    )
    assert "warning" not in ingest().err


def test_places_that_stop_as_others_begin(ingest):
    table = trips()
    later = table["when"] >= "2024-04-01"
    table.loc[later, ["from", "to"]] = "N" + table.loc[later, ["from", "to"]]
    table.to_csv("t.csv")
    assert "the places a, b, c stop on 2024-03-31, and Na, Nb, Nc begin" in ingest(series="top = 3").err
    assert "warning" not in ingest(series='merge = { a = ["Na"], b = ["Nb"], c = ["Nc"] }').err


@pytest.fixture
def rides():
    return trips().sort_values("when").assign(ride_id=range(3000))


@pytest.mark.parametrize(("stop", "start"), [(2000, 1500), (2000, 1990), (3000, 2000)])
def test_overlapping_files_warn_and_an_id_counts_each_row_once(ingest, rides, stop, start):
    rides[:stop].to_csv("a.csv")
    rides[start:].to_parquet("b.csv")
    assert "some files overlap: a.csv and b.csv" in ingest("*.csv").err
    result = ingest("*.csv", 'id = "ride_id"\ncount = "n"')
    assert result.series.values.sum() == rides["n"].sum() and "warning" not in result.err
    assert result.rows["dropped"] == {"repeats another row's id": stop - start}


def test_files_that_share_out_the_rows_do_not_overlap(ingest, rides):
    for parts in ([rides[:1600], rides[1600:]], [rides[rides["n"] < 4], rides[rides["n"] >= 4]]):
        parts[0].to_csv("a.csv")
        parts[1].to_csv("b.csv")
        assert "warning" not in ingest("*.csv").err


def test_blank_ids_all_count_and_reused_ids_warn(ingest):
    write(
        "2024-01-01,a,b,", "2024-01-01,a,b,", "2024-01-01,a,b,7", "2024-01-01,a,b,7", header="when,from,to,id"
    )
    assert ingest(source='id = "id"').series.values.sum() == 3
    write("2024-01-02,a,b,7", header="when,from,to,id", name="u.csv")
    assert "repeat an id at another time" in ingest("*.csv", 'id = "id"').err


def test_init_writes_the_id_for_both_sides_of_a_merge_conflict(ingest, cli, rides):
    header, *lines = rides.drop(columns="n").to_csv(index=False).splitlines()
    write("<<<<<<< HEAD", *lines[:2000], "=======", *lines, ">>>>>>> main", header=header)
    assert "marks of a merge conflict" in ingest().err
    Path("s.toml").write_text(cli("init", "t.csv").out)
    assert "3,000 kept" in cli("ingest", "s.toml").out


@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.sampled_from(["top = 1", "top = 3", "top = [2, 5]", 'places = ["other", "b"]', 'origins = ["c"]']),
)
def test_with_other_each_period_s_total_is_that_of_all_places(ingest, seed, choice):
    table = trips(seed, 400, 20)
    table[["from", "to"]] = np.random.default_rng(seed).choice(["a", "b", "c", "d", "e", "other"], (400, 2))
    table.to_parquet("t.parquet")
    whole, pooled = (ingest("t.parquet", 'count = "n"', keys) for keys in ("", f"{choice}\nother = true"))
    assert pooled.series.values.size < whole.series.values.size and pooled.rows == whole.rows
    assert list(pooled.series.values.sum(axis=(1, 2))) == list(whole.series.values.sum(axis=(1, 2)))
    assert pooled.series.origins[-1] == pooled.series.pool
    assert (pooled.series.pool in pooled.series.destinations) != choice.startswith("origins")


def test_a_side_that_leaves_nothing_out_has_no_pool(ingest):
    write(*(f"2024-01-01,hub,{place}" for place in "aabc"))
    series = ingest(series="top = 1\nother = true").series
    assert (series.origins, series.destinations, series.values.tolist()) == (
        ["hub"],
        ["a", "other"],
        [[[2, 2]]],
    )

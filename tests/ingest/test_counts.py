"""counts.parquet, and the store of a sparse series."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city
from numpy.testing import assert_array_equal

import dmfm

ROWS = city(days=6)[0]
GAPS = 'missing = [2024-01-02, { start = 2024-01-04, end = 2024-01-04, places = ["s03"] }]\n'


@pytest.fixture
def ingested(cli):
    def run(keys=""):
        ROWS.to_parquet("t.parquet")
        Path("s.toml").write_text(HOURLY_STUDY + keys)
        cli("ingest", "s.toml")
        return pd.read_parquet("data/s/counts.parquet")

    return run


def test_counts_equal_pandas_however_the_series_is_stored(ingested, monkeypatch):
    expected = ROWS.groupby([ROWS.when.dt.floor("h"), "from", "to"]).size().reset_index().to_numpy().tolist()
    for keys, limit, stored in [
        ("", 10**8, "series"),
        ("sparse = true", 10**8, "series"),
        ("top = 20", 0, "sparse"),
    ]:
        monkeypatch.setattr("dmfm.ingest.assemble.refusals.MOST_CELLS", limit)
        counts = ingested(keys)
        assert list(counts) == ["ds", "origin", "destination", "count"]
        assert counts.to_numpy().tolist() == expected
        assert [path.stem for path in Path("data/s").glob("s*.npz")] == [stored]
        assert isinstance(dmfm.Panel.from_study("s.toml").values, np.ndarray) == (not keys)


def test_a_gap_has_a_null_count(ingested):
    dense, whole = ingested(GAPS), dmfm.Panel.from_study("s.toml")
    sparse = ingested(GAPS + "sparse = true")
    assert_array_equal(dmfm.Panel.from_study("s.toml").values, whole.values)
    assert dense["count"].isna().sum() == 24 * (400 + 39)
    assert dense.dropna().to_numpy().tolist() == sparse.dropna().to_numpy().tolist()
    gaps = sparse[sparse["count"].isna()].fillna({"origin": "all", "destination": "all"})
    assert gaps.groupby([gaps.ds.dt.day, "origin", "destination"]).size().to_dict() == {
        (2, "all", "all"): 24,
        (4, "all", "s03"): 24,
        (4, "s03", "all"): 24,
    }


def test_a_large_series_with_many_trips_is_stored_whole(ingested, sparse_storage, cli):
    ingested()
    Path("s.toml").write_text(HOURLY_STUDY.replace("hour", "day"))
    cli("ingest", "s.toml")
    assert np.load("data/s/series.npz")["values"].sum() == len(ROWS)


def test_a_bare_array_gets_its_counts_too(cli):
    np.savez("a.npz", values=np.arange(4).reshape(2, 1, 2))
    cli("ingest", "a.npz")
    rows = pd.read_parquet("data/a/counts.parquet").to_numpy().tolist()
    assert rows == [[0, "0", "1", 1], [1, "0", "0", 2], [1, "0", "1", 3]]

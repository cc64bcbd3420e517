"""Reading in pieces, and reading standard times without lookups, change no count."""

import csv
import io
from collections import Counter

import pytest
from helpers import trips, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dmfm
from dmfm.ingest.aggregate import database
from dmfm.ingest.formats import bodies

STUDY = """[source]
files = ["t.csv"]
time = "when"
origin = "from"
destination = "to"
[series]
every = "hour"
"""


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.lists(st.text('a\xe9,"\n', min_size=1, max_size=6), min_size=3, max_size=3)),
    st.integers(8, 60),
)
def test_pieces_give_the_rows_that_the_csv_module_wrote(tmp_path, monkeypatch, rows, size):
    monkeypatch.setattr(bodies, "PIECE", size)
    csv.writer(text := io.StringIO()).writerows(rows)
    (path := tmp_path / "t.csv").write_bytes(text.getvalue().encode())
    batches = bodies.Parser(bodies.Body.of(path), "t.csv", 3, ",").batches([0, 2])
    found = [list(row.values()) for batch in batches if len(batch) for row in batch.to_pylist()]
    assert found == [row[::2] for row in rows]


def test_an_unclosed_quote_is_found_in_a_column_that_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(bodies, "PIECE", 64)
    rows = ["2024-01-01,a,x"] * 30
    rows[20], rows[24] = '2024-01-01,a,"x', '2024-01-01,a,x"'
    (path := tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match="never closed"):
        list(bodies.Parser(bodies.Body.of(path), "t.csv", 3, ",").batches([0, 1]))


@pytest.mark.parametrize("last", ["2024-01-02 08:00:00.25", "2024-01-02 8:00 AM", "2024-01-02 08:00:00 "])
def test_one_odd_time_far_down_changes_nothing_else(tmp_path, monkeypatch, last):
    monkeypatch.setattr(database, "BATCH", 100)
    frame = trips(size=5000, days=3)
    (tmp_path / "t.csv").write_text(frame.to_csv(index=False) + f"{last},a,b,1\n")
    (tmp_path / "s.toml").write_text(STUDY)
    panel = dmfm.Panel.from_study(tmp_path / "s.toml", data_dir=tmp_path)
    expected = Counter(frame["when"].dt.day * 24 + frame["when"].dt.hour - 24) + Counter([32])
    assert_array_equal(panel.values.sum(axis=(1, 2)), [expected[hour] for hour in range(72)])


def test_labels_mean_the_same_in_every_batch_and_chunk(ingest, monkeypatch):
    """Alone in a batch, 7.0 would lose its ending and NA would be a place."""
    monkeypatch.setattr("dmfm.ingest.aggregate.database.BATCH", 1)
    monkeypatch.setattr("dmfm.ingest.assemble.network.CHUNK", 2)
    write(*(f"2024-01-0{day},{origin},1" for day, origin in enumerate(["7.0", "7.5", "NA", "8.0"], 1)))
    result = ingest()
    assert result.cells == {
        ("2024-01-01", "7.0", "1"): 1,
        ("2024-01-02", "7.5", "1"): 1,
        ("2024-01-04", "8.0", "1"): 1,
    }
    assert result.rows["dropped"] == {"blank origin or destination": 1}

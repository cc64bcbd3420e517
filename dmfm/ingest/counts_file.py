"""counts.parquet: a study's series as a table for other programs, without its zeros."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.runtime.files import atomic, check_version
from dmfm.series.panel import Panel
from dmfm.series.sparse import EVERY

FORMAT_VERSION = 1
PLACE = pa.dictionary(pa.int32(), pa.string())


def save_counts(panel: Panel, path: Path, key: str) -> None:
    """Write the panel's non-zero cells to Parquet as (ds, origin, destination, count), tagged with `key`."""
    times = panel.stamps if panel.times is None else panel.times.astype("M8[us]")
    kinds = {"ds": pa.array(times).type, "origin": PLACE, "destination": PLACE, "count": pa.float64()}
    schema, labels = pa.schema(kinds), (pa.array(panel.origins), pa.array(panel.destinations))
    # With no Arrow schema in the file, the places are read back as plain text.
    with (
        atomic(path) as draft,
        pq.ParquetWriter(draft, schema, store_schema=False, write_statistics=["ds"]) as writer,
    ):
        for period, origin, destination, counts in panel.counts.cells():
            ends = (pa.array(end.astype(np.int32), mask=end == EVERY) for end in (origin, destination))
            places = map(pa.DictionaryArray.from_arrays, ends, labels)
            writer.write_table(
                pa.table([times[period], *places, pa.array(counts, from_pandas=True)], schema=schema)
            )
        writer.add_key_value_metadata({"format_version": str(FORMAT_VERSION), "key": key})


def has_counts(path: Path, key: str) -> bool:
    """Say whether `path` is a readable counts file that was saved with `key`, the hash of its inputs."""
    try:
        stored = pq.read_metadata(path).metadata or {}
    except (OSError, pa.ArrowInvalid):
        return False
    check_version(path, int(stored.get(b"format_version", FORMAT_VERSION)), FORMAT_VERSION)
    return stored.get(b"key") == key.encode()

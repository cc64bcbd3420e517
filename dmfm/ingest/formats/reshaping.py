"""Tables as people lay them out: a label on its group's first row alone, and both ends in one column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.ingest.formats.columns import Wanted
from dmfm.ingest.formats.table import Table


def parts_of(column: str) -> tuple[str, str]:
    """Return the names of the two columns that splitting `column` gives."""
    return f"{column}.1", f"{column}.2"


def before_splitting(wanted: Wanted, split: Mapping[str, str], aliases: Wanted) -> Wanted:
    """Return the columns to find in a file, so that `wanted` are there once `split` has been applied."""
    parts = {part for column in split for part in parts_of(column)}
    kept = {name: others for name, others in wanted.items() if name not in parts}
    return kept | {column: aliases.get(column, ()) for column in split}


def reshaped(table: Table, fill_down: Sequence[str], split: Mapping[str, str], path: Path) -> Table:
    """Return the table with blanks in `fill_down` filled, and with the parts of each column of `split`."""
    if not (fill_down or split):
        return table
    if absent := [name for name in (*fill_down, *split) if name not in table.positions]:
        raise InputError(f"{table.name} has no column {absent[0]!r} to fill down or to split")
    content, positions = pq.ParquetFile(table.path).read(), dict(table.positions)
    columns = [column.combine_chunks() for column in content.columns]
    malformed = [columns.pop()] if table.delimiter else []
    outermost_first = [positions[name] for name in fill_down]
    for index, column in zip(outermost_first, filled_down([columns[index] for index in outermost_first])):
        columns[index] = column
    for name, separator in split.items():
        positions |= dict(zip(parts_of(name), (len(columns), len(columns) + 1)))
        columns += split_in_two(columns[positions[name]].cast(pa.string()), separator)
    content = pa.table({str(index): column for index, column in enumerate([*columns, *malformed])})
    pq.write_table(content, path)
    return replace(table, path=path, schema=content.schema, positions=positions)


def filled_down(columns: Sequence[pa.Array]) -> list[pa.Array]:
    """Fill blanks from above. A label in an earlier column begins a new group, into which none is carried."""
    filled, begins_group = [], np.zeros(len(columns[0]) if columns else 0, bool)
    for column in columns:
        has_label = pc.not_equal(pc.utf8_trim_whitespace(column.cast(pa.string())), "").fill_null(False)
        begins_group |= np.asarray(has_label)
        filled.append(column.take(np.maximum.accumulate(np.arange(len(column)) * begins_group)))
    return filled


def split_in_two(texts: pa.Array, separator: str) -> list[pa.Array]:
    """Return what stands before and after `separator`; both are blank unless it occurs just once."""
    is_pair = pc.equal(pc.count_substring(texts, separator), 1)
    pairs = pc.split_pattern(pc.if_else(is_pair, texts, separator), separator)
    return [pc.utf8_trim_whitespace(pc.list_element(pairs, side)) for side in (0, 1)]

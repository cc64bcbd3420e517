"""A table with a row for each route and a column for each period, turned into a row for each cell."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.ingest.formats import context
from dmfm.ingest.formats.columns import MissingColumn, Wanted
from dmfm.ingest.formats.table import Table, text_schema
from dmfm.study.keys import COLUMN_PERIOD, COLUMN_VALUE
from dmfm.time import parsing


def periods_of(header: Sequence[str]) -> dict[str, str]:
    """Return {column name: date text} for the columns named for a period, such as 2024-03 or trips_2024."""
    names = [name.strip() for name in header if name.strip()]
    parts = pc.extract_regex(pa.array(names, pa.string()), parsing.TIME_PATTERN).to_pylist()
    periods = {name: name for name, part in zip(names, parts) if parsing.parse_date(part["date"])}
    return periods or {name: date for name in names for date in context.date_column("", [name]).values()}


def with_period_columns(wanted: Wanted, header: Sequence[str], table: str) -> Wanted:
    """Return the columns to read from a wide table: the wanted route columns, and one for each period."""
    others = {name: aliases for name, aliases in wanted.items() if name not in (COLUMN_PERIOD, COLUMN_VALUE)}
    periods = {name: period for name, period in periods_of(header).items() if name not in others}
    if not periods:
        raise MissingColumn(
            f"{table} has no column that is named for a period, such as 2024-03", unrelated=True
        )
    if len(set(periods.values())) < len(periods):
        raise InputError(f"{table} has several columns for one period; keep only those of the trips")
    return others | dict.fromkeys(periods, ())


def unpivoted(table: Table, wanted: Collection[str], path: Path) -> Table:
    """Melt a table with a column per period into one with a row per filled cell, written to `path`."""
    fixed = [name for name in table.positions if name in wanted]
    periods = periods_of([name for name in table.positions if name not in wanted])
    content, schema = pq.ParquetFile(table.path).read(), text_schema(len(fixed) + 2)
    texts = {name: content.column(index).cast(pa.string()) for name, index in table.positions.items()}
    malformed = content.columns[-1] if table.delimiter else pa.nulls(len(content), pa.string())
    is_malformed = np.asarray(malformed.is_valid())
    with pq.ParquetWriter(path, schema) as writer:
        for number, (name, period) in enumerate(periods.items()):
            is_filled = np.asarray(pc.not_equal(pc.utf8_trim_whitespace(texts[name]), "").fill_null(False))
            columns = [
                *(texts[each] for each in fixed),
                pa.repeat(period, len(content)),
                texts[name],
                malformed,
            ]
            writer.write_table(
                pa.table(columns, schema=schema).filter(np.where(is_malformed, not number, is_filled))
            )
    positions = {name: index for index, name in enumerate([*fixed, COLUMN_PERIOD, COLUMN_VALUE])}
    return replace(table, path=path, schema=schema, positions=positions, delimiter=table.delimiter or ",")

"""Delivering published forecasts to a database. They wait in the folder outbox/ until it has them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.forecast.calibration import LEVELS
from dmfm.publish.issued import IssueMetadata
from dmfm.runtime.files import atomic, check_version
from dmfm.runtime.progress import log
from dmfm.sources.databases.addresses import connected
from dmfm.sources.databases.connection import Connection, quoted, quoted_table, table_parts
from dmfm.study.keys import Study

FORMAT_VERSION = 1
FOLDER = "outbox"
ROUTES, PLACES, SUMS = ".routes.parquet", ".places.parquet", ".sums.parquet"
TABLE_SUFFIXES = {ROUTES: "", PLACES: "_places", SUMS: "_sums"}
ISSUED_AT = pa.timestamp("us", "UTC")
SQL_TYPES = {
    pa.string(): "TEXT",
    pa.float64(): "DOUBLE PRECISION",
    pa.timestamp("us"): "TIMESTAMP",
    ISSUED_AT: "TIMESTAMPTZ",
}


def add_to_outbox(
    report_folder: Path,
    study: str,
    metadata: IssueMetadata,
    routes: pa.Table,
    places: pa.Table,
    sums: pa.Table | None,
) -> None:
    """Store the tables of the routes, places and sums in the database's layout. The routes come last."""
    bounds = {
        f"{metadata.method}-{side}-{level}": f"{side}_{level}" for level in LEVELS for side in ("lo", "hi")
    }
    route_names = (
        {name: name for name in ("ds", "origin", "destination")} | {metadata.method: "mean"} | bounds
    )
    place_names = {name: name.replace("-", "_") for name in places.column_names if name != "data"}
    constants = {
        "study": study,
        "method": metadata.method,
        "cutoff": pa.scalar(np.datetime64(str(metadata.cutoff), "us")),
        "issued_at": pa.scalar(metadata.issued_at, ISSUED_AT),
    }
    parts = [(SUMS, sums, route_names | {"name": "name"})] if sums is not None else []
    for suffix, table, names in (*parts, (PLACES, places, place_names), (ROUTES, routes, route_names)):
        columns = {name: pa.repeat(value, len(table)) for name, value in constants.items()}
        columns |= {own: _in_double_precision(table[name]) for name, own in names.items()}
        with atomic(report_folder / FOLDER / f"{metadata.issued_at:%Y%m%dT%H%M%S.%f}Z{suffix}") as draft:
            pq.write_table(pa.table(columns, metadata={"format_version": str(FORMAT_VERSION)}), draft)


def _in_double_precision(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(pa.float64()) if pa.types.is_floating(column.type) else column


def deliver(report_folder: Path, study: Study) -> None:
    """Write each forecast that is waiting, the oldest first, in a transaction of its own."""
    assert study.publish
    *schema, name = table_parts(study.publish.table)
    tables = [".".join(map(quoted, [*schema, name + suffix])) for suffix in TABLE_SUFFIXES.values()]
    for first in sorted((report_folder / FOLDER).glob(f"*{ROUTES}")):
        paths = [first.with_name(first.name.replace(ROUTES, kind)) for kind in TABLE_SUFFIXES]
        parts = [_read(path) if path.exists() else None for path in paths]
        with connected(study.publish.database, study.path("."), writes=True) as connection:
            added = _replace_cutoff(connection, dict(zip(tables, parts)))
        if added:
            log.info("Wrote %s rows to %s and the tables beside it", f"{added:,}", name)
        for path in paths:
            path.unlink(missing_ok=True)


def _read(path: Path) -> pa.Table:
    rows = pq.read_table(path)
    check_version(path, int(rows.schema.metadata[b"format_version"]), FORMAT_VERSION)
    return rows


def _replace_cutoff(connection: Connection, parts: dict[str, pa.Table | None]) -> int:
    """Replace each table's rows of this study and cutoff, unless they are these. Return the number added."""
    routes = next(rows for rows in parts.values() if rows is not None)
    (study, cutoff, issued_at), added = (
        (routes[name][0].as_py() for name in ("study", "cutoff", "issued_at")),
        0,
    )
    for table, rows in parts.items():
        if rows is not None:
            _require_table(connection, table, rows.schema)
        elif not connection.has_table(table):
            continue
        own = f"FROM {quoted_table(table)} WHERE study = $1 AND cutoff = '{cutoff}'"
        same = f"SELECT study {own} AND issued_at = '{issued_at.isoformat(' ', 'microseconds')}' LIMIT 1"
        if not len(connection.read(same, study).read_all()):
            connection.execute(f"DELETE {own}", study)
            if rows is not None:
                connection.append(table, rows)
                added += len(rows)
    return added


def _require_table(connection: Connection, table: str, schema: pa.Schema) -> None:
    name = quoted_table(table)
    if not connection.has_table(table):
        columns = ", ".join(f"{quoted(field.name)} {SQL_TYPES[field.type]}" for field in schema)
        connection.execute(f"CREATE TABLE {name} ({columns})")
        if connection.needs_indexes:
            connection.execute(
                f"CREATE INDEX {quoted(f'{table_parts(table)[-1]}_by_cutoff')} ON {name} (study, cutoff)"
            )
    elif absent := [column for column in schema.names if column not in connection.schema(name).names]:
        raise InputError(
            f"{name} is not a table of forecasts: it lacks {', '.join(absent)}. Name another in [publish]"
        )

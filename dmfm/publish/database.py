"""Delivering published forecasts to a database. They wait in the folder outbox/ until it has them."""

from contextlib import suppress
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
from dmfm.sources.databases.connection import Connection, is_dated, quoted, quoted_table, table_parts
from dmfm.study.keys import Study

FORMAT_VERSION = 1
FOLDER = "outbox"
ROUTES, PLACES, SUMS = ".routes.parquet", ".places.parquet", ".sums.parquet"
TABLE_SUFFIXES = {ROUTES: "", PLACES: "_places", SUMS: "_sums"}
NUMERIC = pa.decimal128(38, 12)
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


def is_waiting(report_folder: Path, issued: Path) -> bool:
    """Say whether the forecast in this file of the archive has still to be delivered."""
    return (report_folder / FOLDER / f"{issued.stem}{ROUTES}").exists()


def deliver(report_folder: Path, study: Study) -> None:
    """Write each forecast that is waiting, the oldest first, in a transaction of its own."""
    assert study.publish
    for first in sorted((report_folder / FOLDER).glob(f"*{ROUTES}")):
        paths = [first.with_name(first.name.replace(ROUTES, kind)) for kind in TABLE_SUFFIXES]
        parts = [_read(path) if path.exists() else None for path in paths]
        with connected(str(study.publish.database), study.path("."), writes=True) as connection:
            *schema, name = connection.qualified(study.publish.table)
            tables = [".".join(map(quoted, [*schema, name + suffix])) for suffix in TABLE_SUFFIXES.values()]
            added = _replace_cutoff(connection, study, dict(zip(tables, parts)))
        if added:
            log.info("Wrote %s rows to %s and the tables beside it", f"{added:,}", name)
        for path in paths:
            path.unlink(missing_ok=True)


def _read(path: Path) -> pa.Table:
    rows = pq.read_table(path)
    check_version(path, int(rows.schema.metadata[b"format_version"]), FORMAT_VERSION)
    return rows


def _replace_cutoff(connection: Connection, study: Study, parts: dict[str, pa.Table | None]) -> int:
    """Make these rows each table's newest of the study, and return the number that were added.

    Rows from a later cutoff are of a forecast that has been withdrawn, so they leave too.
    """
    routes, added = next(rows for rows in parts.values() if rows is not None), 0
    name, cutoff, issued_at = (routes[column][0].as_py() for column in ("study", "cutoff", "issued_at"))
    for table, rows in parts.items():
        if rows is not None:
            rows = _for_table(connection, table, rows)
        elif not connection.has_table(table):
            continue
        own = f"FROM {quoted_table(table)} WHERE study = $1"
        same = f"cutoff = '{cutoff}' AND issued_at = '{issued_at.isoformat(' ', 'microseconds')}'"
        is_there = len(connection.read(f"SELECT study {own} AND {same} LIMIT 1", name).read_all())
        connection.execute(f"DELETE {own} AND cutoff {'>' if is_there else '>='} '{cutoff}'", name)
        if (oldest := study.kept_from(np.datetime64(cutoff, "s"))) is not None:
            connection.execute(f"DELETE {own} AND cutoff < '{oldest.item()}'", name)
        if rows is not None and not is_there:
            connection.append(table, rows)
            added += len(rows)
    return added


def _for_table(connection: Connection, table: str, rows: pa.Table) -> pa.Table:
    """Return the rows in the types of the table's own columns. It is created if it does not exist."""
    name = quoted_table(table)
    if not connection.has_table(table):
        columns = ", ".join(f"{quoted(field.name)} {SQL_TYPES[field.type]}" for field in rows.schema)
        connection.execute(f"CREATE TABLE {name} ({columns})")
        if connection.needs_indexes:
            connection.execute(
                f"CREATE INDEX {quoted(f'{table_parts(table)[-1]}_by_cutoff')} ON {name} (study, cutoff)"
            )
        return rows
    schema = connection.schema(name)
    if absent := [column for column in rows.column_names if column not in schema.names]:
        raise InputError(
            f"{name} is not a table of forecasts: it lacks {', '.join(absent)}. Name another in [publish]"
        )
    if not connection.has_types:
        return rows
    cast = {column: _without_loss(rows[column], schema.field(column).type) for column in rows.column_names}
    if wrong := [
        f"{column} ({SQL_TYPES[rows[column].type]})" for column, values in cast.items() if values is None
    ]:
        raise InputError(
            f"{name} cannot hold the forecast without changing it; change the type of {', '.join(wrong)}"
        )
    return pa.table(cast)


def _without_loss(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    """Cast a column to a table's type, or return None if its values would mean something else there."""
    own = values.type
    with suppress(pa.ArrowException):
        if pa.types.is_floating(own) and (
            pa.types.is_decimal(kind) or getattr(kind, "type_name", "") == "numeric"
        ):
            return values.cast(NUMERIC)
        if pa.types.is_floating(own):
            return values.cast(kind) if pa.types.is_floating(kind) else None
        if pa.types.is_timestamp(own):  # a wall clock is no instant
            is_alike = is_dated(kind) and (own.tz or not getattr(kind, "tz", None))
        else:
            is_alike = pa.types.is_string(kind) or pa.types.is_integer(kind)
        if is_alike and (cast := values.cast(kind)).cast(own).equals(values):
            return cast
    return None

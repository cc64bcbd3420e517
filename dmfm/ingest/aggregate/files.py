"""Aggregate one file, of any format, in DuckDB."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dmfm.ingest.aggregate.arrays import tally_array
from dmfm.ingest.aggregate.database import open_database
from dmfm.ingest.aggregate.points import with_places
from dmfm.ingest.aggregate.queries import TableQuery
from dmfm.ingest.formats.opener import Opener
from dmfm.ingest.formats.table import Table
from dmfm.ingest.recipe import Recipe
from dmfm.ingest.tally import WAY_BACK, FileTally
from dmfm.study.keys import as_tuple

SPARK_TIMES = "its times are of Spark's kind, which are in UTC; set timezone in [source] to get local time"


def aggregate(path: Path, name: str, recipe: Recipe, scratch: Path, threads: int = 1) -> FileTally:
    source = recipe.source
    opener = Opener(
        scratch, recipe.columns, source.encoding, source.max_unpacked_gb, source.header, source.matrix
    )
    if name.lower().endswith(".npz"):
        if zipfile.is_zipfile(path):
            opener.check_declared_size(path, name)
        return tally_array(path, name, recipe)
    tallies = []
    for found in opener.tables(path, name):
        if recipe.zoning:
            ends = [as_tuple(source.origin), as_tuple(source.destination)]
            found = with_places(found, ends, recipe.zoning, scratch / "placed")
        for table, way in _directions(found, recipe):
            with open_database(table, scratch, threads) as database:
                tallies.append(TableQuery(database, way).tally())
        if source.time[0] in found.in_utc and not source.timezone:
            opener.note("utc_times", f"{found.name}: {SPARK_TIMES}")
    return FileTally(tallies, opener.notes)


def _directions(table: Table, recipe: Recipe) -> Iterator[tuple[Table, Recipe]]:
    """Yield the table, and with `count_back` yield it again with origin and destination swapped."""
    yield table, recipe
    if (source := recipe.source).count_back:
        swapped = {"origin": source.destination, "destination": source.origin, "count": source.count_back}
        yield (
            replace(table, name=table.name + WAY_BACK),
            replace(recipe, source=source.model_copy(update=swapped)),
        )

"""Refusing Delta and Iceberg tables, whose folders also hold the files that later versions have replaced."""

from collections.abc import Sequence
from contextlib import suppress
from glob import escape
from pathlib import Path, PurePosixPath

from dmfm.errors import HostError, InputError
from dmfm.sources.addresses import is_url
from dmfm.sources.transport import Transport

LOGS = {"a Delta": "_delta_log/*.json", "an Iceberg": "metadata/*.metadata.json"}
DEEPEST = 6  # folders of partitions between a table's folder and its files


def refuse_lake_tables(transport: Transport, locations: Sequence[str]) -> None:
    """Raise if the first or the last Parquet file lies in such a table."""
    files = [location for location in locations if location.endswith(".parquet")]
    for folder in dict.fromkeys(folder for file in files[:1] + files[-1:] for folder in _folders_above(file)):
        for kind, log in LOGS.items():
            with suppress(HostError):  # the folders above may be closed to this user
                if transport.list(f"{folder if is_url(folder) else escape(folder)}/{log}"):
                    raise InputError(
                        f"{folder} is {kind} table, and only its log says which files are current. dmfm does "
                        "not read that log: export the table as plain Parquet to another folder"
                    )


def _folders_above(location: str) -> list[str]:
    if not is_url(location):
        return list(map(str, Path(location).absolute().parents[:DEEPEST]))
    scheme, _, path = location.partition("://")
    return [f"{scheme}://{folder}" for folder in PurePosixPath(path).parents[:-1][:DEEPEST]]

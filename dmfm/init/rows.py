"""Finding the rows that `init` is given, in files or in a database, and the keys that lead to them."""

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.init.layouts import layout_of
from dmfm.init.questions import Answers
from dmfm.init.sampling import MOST_FILES, SAMPLE_ROWS, Layout, RowSample, sample_files, spread
from dmfm.runtime.progress import warn
from dmfm.sources.databases.addresses import SQLITE, connected, file_of, with_password
from dmfm.sources.databases.partitions import drawn_rows
from dmfm.sources.lakes import refuse_lake_tables
from dmfm.sources.transport import Disk


@dataclass(frozen=True)
class Rows:
    """The input of `dmfm init`: where its rows are, their layout, and a sample (None for .npz arrays)."""

    written: dict[str, object]  # the keys of [source], as they go into the study
    located: dict[str, object]  # the same, as seen from the working folder
    remark: str
    layout: Layout
    sample: RowSample | None


def rows_of_database(address: str, table: str | None, query: str | None, folder: Path | None) -> Rows:
    """Sample a database's table or query for `dmfm init`. The study gets ${PASSWORD} for any password."""
    if bool(table) == bool(query):
        raise InputError("give init either --table or --query for a database")
    with connected(address, Path()) as connection, TemporaryDirectory() as scratch:
        drawn = drawn_rows(connection, table, query, SAMPLE_ROWS)
        pq.write_table(drawn, path := Path(scratch, "sample"))
        sample = sample_files([path], Layout())
    written, remark = with_password(address, "${PASSWORD}"), ""
    if file := file_of(address):
        written = (SQLITE if address.startswith(SQLITE) else "") + _shown(file, folder)
    elif written != address:
        remark = "set the environment variable PASSWORD before a run"
    names = {"table": table} if table else {"query": query}
    sample = sample._replace(columns=[each for each in sample.columns if each.name in drawn.column_names])
    return Rows({"database": written, **names}, {"database": address}, remark, Layout(), sample)


def rows_of_files(arguments: Sequence[str], folder: Path | None, answers: Answers) -> Rows:
    """Sample these files, folders or globs for `dmfm init`, whose study file will be in `folder`."""
    found = {argument: _expand(argument) for argument in arguments}
    paths = list(dict.fromkeys(path for own in found.values() for path in own))
    layout, sample = Layout(), None
    if tables := [path for path in paths if path.suffix.lower() != ".npz"]:
        layout = layout_of(max(spread(tables, MOST_FILES), key=lambda path: path.stat().st_size), answers)
        sample = sample_files(tables, layout)
        warn(sample.warnings)
    remark = "relative to this file" if folder else ""
    return Rows({"files": _patterns(found, folder)}, {"files": list(map(str, paths))}, remark, layout, sample)


def _expand(argument: str) -> list[Path]:
    """Return the files that a path, folder or pattern names, since not every shell expands patterns."""
    path = Path(argument)
    pattern = f"{glob.escape(argument)}/**/*" if path.is_dir() else argument
    if not (found := [argument] if path.is_file() else Disk().list(pattern)):
        expected = "files, a folder, or a pattern such as trips/*.csv"
        raise InputError(f"{argument} is not a file; expected {expected}")
    refuse_lake_tables(Disk(), found)
    return [Path(name) for name in found]


def _patterns(found: dict[str, list[Path]], folder: Path | None) -> list[str]:
    """Return the study's file patterns: one glob that matches exactly these files, or else the arguments."""
    paths = [path for own in found.values() for path in own]
    if len(found) > 1:
        common = Path(os.path.commonpath([path.absolute() for path in paths]))
        depth = len(paths[0].absolute().parts)
        pattern = "*/" * (depth - len(common.parts) - 1) + f"*{paths[0].suffix}"
        if set(common.glob(pattern)) == {path.absolute() for path in paths}:
            root = common if paths[0].is_absolute() else Path(os.path.relpath(common))
            return [Path(glob.escape(_shown(root, folder)), pattern).as_posix()]
    return [_shown(Path(argument), folder) for argument in found]


def _shown(path: Path, folder: Path | None) -> str:
    if folder and not path.is_absolute():
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    return path.absolute().as_posix()

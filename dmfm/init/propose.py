"""`dmfm init`: look at some rows, and write a study for them or ask what they leave unclear."""

import glob
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from dmfm.errors import InputError
from dmfm.ingest.values import MARKS, Ambiguous
from dmfm.init import source_keys
from dmfm.init.aliases import with_aliases
from dmfm.init.draft import Draft
from dmfm.init.layouts import layout_of
from dmfm.init.questions import Answers, Question
from dmfm.init.reader import DraftReader
from dmfm.init.roles import Roles, guess_roles, time_of
from dmfm.init.sampling import MOST_FILES, Layout, RowSample, sample_files, spread
from dmfm.init.series_keys import finest_period, write_series
from dmfm.init.times import FORMATS
from dmfm.init.totals import write_categories
from dmfm.runtime.progress import warn
from dmfm.sources.lakes import refuse_lake_tables
from dmfm.sources.transport import Disk
from dmfm.study.files import study_from
from dmfm.study.keys import COLUMN_PERIOD, COLUMN_VALUE

AMBIGUITIES = {"dates": ("time_format", list(FORMATS.values())), "numbers": ("decimal", list(MARKS))}


@dataclass(frozen=True)
class Rows:
    """Where the rows are, and a sample of them. Arrays have no sample."""

    written: dict[str, object]  # the keys of [source], as they go into the study
    located: dict[str, object]  # the same, as seen from the working folder
    remark: str
    layout: Layout
    sample: RowSample | None


def propose_study(rows: Rows, answers: Answers, ask: Callable[[Question], str] | None) -> Draft:
    """Write a study, and start again after each answer. With nobody to ask, leave the first question open."""
    while True:
        draft = Draft(rows.located)
        try:
            _write(draft, rows, answers)
        except Question as question:
            if ask and (answer := ask(question)):
                answers = answers.with_answer(question.keys[0], answer)
                continue
            draft.leave_open(question)
        return draft


def _write(draft: Draft, rows: Rows, answers: Answers) -> None:
    for key, value in rows.written.items():
        draft.set("source", key, value, rows.remark)
    roles = _write_source(draft, rows.layout, rows.sample, answers) if rows.sample else None
    with TemporaryDirectory() as scratch:
        reader = DraftReader(draft, Path(scratch), finest_period(roles, answers))
        try:
            if roles:
                write_categories(reader, roles, answers)
            write_series(reader, roles, answers)
        except Ambiguous as error:
            key, options = AMBIGUITIES[error.kind]
            raise Question([key], str(error), options) from None


def _write_source(draft: Draft, layout: Layout, sample: RowSample, answers: Answers) -> Roles:
    source_keys.write_layout(draft, layout)
    if layout.is_wide:
        answers = replace(answers, time=COLUMN_PERIOD, count=COLUMN_VALUE)
    if layout.matrix:
        answers = replace(answers, origin="origin", destination="destination", count="count")
    time = time_of(sample.columns, answers)
    source_keys.write_time(draft, time, answers.timezone, sample.is_in_utc)
    roles, aliases = with_aliases(guess_roles(sample.columns, time, answers), sample.other_headers, answers)
    source_keys.write_arrival(draft, roles, sample)
    if not layout.matrix:
        source_keys.write_ends(draft, roles)
    source_keys.write_count(draft, roles, answers)
    if aliases:
        draft.set("source", "aliases", aliases, "in other files")
    return roles


def check_answers(answers: Answers) -> None:
    """Raise, before any rows are read, unless the answers would be valid in a study."""
    source = {"files": "any.npz", "timezone": answers.timezone, "decimal": answers.decimal}
    study_from(
        {
            "name": "any",
            "source": source,
            "series": {"holidays": answers.country, "every": answers.every or "day"},
        }
    )


def rows_of_files(arguments: Sequence[str], folder: Path | None, answers: Answers) -> Rows:
    """Sample the files. The study's paths are relative to `folder`, or absolute if that is not known."""
    found = {argument: _expand(argument) for argument in arguments}
    paths = list(dict.fromkeys(path for own in found.values() for path in own))
    layout, sample = Layout(), None
    if tables := [path for path in paths if path.suffix.lower() != ".npz"]:
        layout = layout_of(max(spread(tables, MOST_FILES), key=lambda path: path.stat().st_size))
        layout = replace(layout, is_wide=answers.time == COLUMN_PERIOD) if answers.time else layout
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
    """Return one pattern for exactly these files if possible, so that future files are matched too."""

    def shown(path: Path) -> str:
        if folder and not path.is_absolute():
            return Path(os.path.relpath(path, folder.resolve())).as_posix()
        return path.absolute().as_posix()

    paths = [path for own in found.values() for path in own]
    if len(found) > 1:
        common = Path(os.path.commonpath([path.absolute() for path in paths]))
        depth = len(paths[0].absolute().parts)
        pattern = "*/" * (depth - len(common.parts) - 1) + f"*{paths[0].suffix}"
        if set(common.glob(pattern)) == {path.absolute() for path in paths}:
            root = common if paths[0].is_absolute() else Path(os.path.relpath(common))
            return [Path(glob.escape(shown(root)), pattern).as_posix()]
    return [shown(Path(argument)) for argument in found]

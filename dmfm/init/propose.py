"""`dmfm init`: look at some files and write a study for them, saying what was guessed."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from dmfm.errors import InputError
from dmfm.ingest.formats import context
from dmfm.ingest.values import Ambiguous
from dmfm.init import source_keys
from dmfm.init.draft import Draft
from dmfm.init.sampling import RowSample, layout_of, sample_of
from dmfm.init.series_keys import DraftReader, finest_period, write_series
from dmfm.init.source_keys import Guess, guess_columns
from dmfm.runtime.progress import log, warn
from dmfm.sources.lakes import refuse_lake_tables
from dmfm.sources.transport import Disk
from dmfm.study.files import check_options

MOST_SAMPLED = 24  # the number of files to sample, evenly spread over the list


def propose_study(
    arguments: Sequence[str], folder: Path | None, country: str | None, timezone: str | None
) -> str:
    """Return the text of a study. Its paths are relative to `folder`, or absolute if that is not known."""
    check_options(country, timezone)
    found = {argument: _expand(argument) for argument in arguments}
    paths = list(dict.fromkeys(path for own in found.values() for path in own))
    draft = Draft()
    draft.set("source", "files", _patterns(found, folder), "relative to this file" if folder else "")
    tables = [path for path in paths if path.suffix.lower() != ".npz"]
    guess = _write_source(draft, tables, timezone) if tables else None
    if draft.questions:
        unknown = " or ".join(draft.questions)
        log.warning("cannot tell the %s; fill it in where the study has a question mark", unknown)
        return _text_with_default_series(draft)
    with TemporaryDirectory() as scratch:
        reader = DraftReader(draft, [str(path) for path in paths], Path(scratch), finest_period(guess))
        try:
            write_series(reader, guess, country)
        except Ambiguous as error:
            log.warning("%s", error)
            draft.note("source", f"To do: {error}")
            return _text_with_default_series(draft)
    return draft.text()


def _write_source(draft: Draft, paths: list[Path], timezone: str | None) -> Guess:
    chosen = list(dict.fromkeys([*paths[:: -(-len(paths) // MOST_SAMPLED)], paths[-1]]))
    largest = max(chosen, key=lambda path: path.stat().st_size)
    layout = layout_of(largest, str(largest))
    samples = [sample_of(path, str(path), layout) for path in chosen]
    if not (filled := [sample for sample in samples if sample.has_rows]):
        raise InputError(f"{', '.join(map(str, chosen))}: there are no rows below the header")
    main = filled[-1]  # future files are most likely to have the newest file's column names
    warn(main.warnings)
    guess = guess_columns([column for column in main.columns if _is_candidate_column(column.name, filled)])
    source_keys.write_layout(draft, layout)
    source_keys.write_time(draft, guess, timezone, main.is_in_utc)
    if not layout.matrix:
        source_keys.write_arrival(draft, guess, filled)
        source_keys.write_ends(draft, guess)
        source_keys.write_count(draft, guess)
        source_keys.write_aliases(draft, guess, filled)
    return guess


def _is_candidate_column(name: str, samples: list[RowSample]) -> bool:
    """Accept a date from a title or file name only if every file has one and they are not all equal."""
    if name not in (context.CELL, context.SHEET, context.FILE):
        return True
    dates = [column.texts[0] for sample in samples for column in sample.columns if column.name == name]
    return len(dates) == len(samples) and (len(set(dates)) > 1 or len(samples) == 1)


def _text_with_default_series(draft: Draft) -> str:
    draft.set("series", "every", "day", "not checked against the rows; or hour, week, month and so on")
    return draft.text()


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

"""`dmfm init`: look at some files and write a study for them, saying what was guessed."""

import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.panel import Panel, default_last
from dmfm.periods import DAY, Times, minute_of_day, period_of_step, weekday
from dmfm.pipeline.ingest import tally_files
from dmfm.pipeline.run import Run
from dmfm.progress import log
from dmfm.proposal.column import words
from dmfm.proposal.guess import Guess, Sample, guess_columns
from dmfm.reading.assembly.assemble import assemble, survey
from dmfm.reading.assembly.repeats import REPEATED_ID
from dmfm.reading.assembly.suspects import find_suspects
from dmfm.reading.assembly.tallies import Tallies
from dmfm.reading.formats.columns import matches
from dmfm.reading.formats.opener import Opener
from dmfm.reading.values import Ambiguous, clean_labels
from dmfm.study.keys import Study
from dmfm.study.writing import toml_line, toml_value

TOP = 20
LEAST_DAYS = 90  # a shorter span is studied by the hour, if it has hours
SAMPLE_ROWS = 20_000
UNSURVEYED = (
    "",
    "[series]",
    'every = "day"  # not checked against the rows; or hour, week or month',
    f"top = {TOP}",
    "",
)


def propose_study(arguments: Sequence[str], folder: Path) -> str:
    """The text of a study file that is to be saved in `folder`."""
    paths = list(dict.fromkeys(path for argument in arguments for path in _expand(argument)))
    lines = [
        "# Written by `dmfm init`. Check the guesses, then give this file to `dmfm run`.",
        "",
        "[source]",
    ]
    lines.append(toml_line("files", _patterns(paths, folder), "relative to this file"))
    source: dict[str, Any] = {"files": [str(path.absolute()) for path in paths]}
    samples = [sample for path in paths if path.suffix.lower() != ".npz" for sample in _samples(path)]
    if samples:
        main = max(reversed(samples), key=lambda sample: any(map(any, sample.values())))
        if not any(map(any, main.values())):
            raise InputError(f"{', '.join(arguments)}: there are no rows below the header")
        guess = guess_columns(main)
        source |= _source_keys(guess, samples)
        lines += _source_lines(guess, source)
        if undecided := [role for role in ("time", "origin", "destination") if role not in source]:
            log.warning(
                "Cannot tell the %s column; fill it in where the study has a question mark",
                " or ".join(undecided),
            )
            return "\n".join([*lines, *UNSURVEYED])
    try:
        settings, panel = _survey(source)
        if samples and (column := _id_that_repeats(source, guess)):
            lines.append(toml_line("id", column, "some rows stand twice; those that share an id count once"))
            settings, panel = _survey(source | {"id": column})
    except Ambiguous as doubt:
        log.warning("%s", doubt)
        return "\n".join([*lines, f"# To do: {toml_value(str(doubt))}", *UNSURVEYED])
    lines += _series_lines(settings, panel)
    if samples and (names := _names(main, guess, panel)):
        lines += ["", "[series.names]", *(toml_line(place, name) for place, name in names.items())]
    periods = len(panel.values)
    lines += [
        "",
        "[backtest]",
        toml_line("last", default_last(periods), f"the test span, of {periods:,} periods"),
    ]
    return "\n".join([*lines, ""])


def _expand(argument: str) -> list[Path]:
    """Not every shell expands patterns."""
    found = [argument] if Path(argument).exists() else sorted(glob.glob(argument, recursive=True))  # noqa: PTH207
    if not found or Path(found[0]).is_dir():
        raise InputError(f"{argument} is not a file; expected files or a pattern such as trips/*.csv")
    return [Path(name) for name in found]


def _patterns(paths: list[Path], folder: Path) -> list[str]:
    """One pattern if it matches just these files, so that later files are picked up too."""
    shown = [(path if path.is_absolute() else Path(os.path.relpath(path, folder))) for path in paths]
    pattern = f"*{paths[0].suffix}"
    if len(paths) > 1 and set(paths[0].parent.glob(pattern)) == set(paths):
        return [(Path(glob.escape(str(shown[0].parent))) / pattern).as_posix()]
    return [path.as_posix() for path in shown]


def _samples(path: Path) -> list[Sample]:
    """The first rows of the file's largest table."""
    with TemporaryDirectory() as scratch:
        found = []
        for table in Opener(Path(scratch), {}).tables(path, str(path)):
            with pq.ParquetFile(table.path) as file:
                batch = next(file.iter_batches(SAMPLE_ROWS), None)
                sample = {
                    name: _texts(batch.column(i)) if batch else [] for name, i in table.positions.items()
                }
                found.append((file.metadata.num_rows, sample))
    return [max(found, key=lambda entry: entry[0])[1]] if found else []


def _texts(column: pa.Array) -> list[str]:
    try:
        return [(text or "").strip() for text in column.cast(pa.string()).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return [""] * len(column)


def _source_keys(guess: Guess, samples: list[Sample]) -> dict[str, Any]:
    keys: dict[str, Any] = dict(guess.chosen)
    if clock := keys.pop("clock", None):
        keys |= {"time": [keys["time"], clock]} if "time" in keys else {}
    aliases: dict[str, list[str]] = {}
    for sample in samples:
        absent = {role: name for role, name in guess.chosen.items() if not matches(list(sample), {name: ()})}
        theirs = guess_columns(sample).chosen if absent else {}
        for role, name in absent.items():
            if role in theirs and theirs[role] not in aliases.setdefault(name, []):
                aliases[name].append(theirs[role])
    return keys | {"aliases": aliases}


def _source_lines(guess: Guess, source: dict[str, Any]) -> list[str]:
    lines = []
    for role in ("time", "origin", "destination", "count"):
        candidates = guess.candidates[role]
        listed = ", ".join(map(toml_value, candidates))
        if role in source:
            lines.append(
                toml_line(
                    role, source[role], f"a guess; the candidates: {listed}" if candidates[1:] else "a guess"
                )
            )
        elif role == "count":
            lines.append(
                "# Each row counts as one trip." + (f" Candidates for count: {listed}" if candidates else "")
            )
        else:
            lines.append(
                f"# {role} = ?  # cannot tell; "
                + (f"the candidates: {listed}" if candidates else "no column looks like one")
            )
    if guess.has_offsets:
        lines.append(
            '# timezone = "Europe/Oslo"  # the times carry an offset; name your zone to get local clock time'
        )
    if aliases := source["aliases"]:
        lines.append(toml_line("aliases", aliases, "in other files"))
    return lines


def _survey(source: dict[str, Any]) -> tuple[dict[str, Any], Panel]:
    """Aggregate by the hour to choose the period and span; then build the series that they give."""
    study = Study.model_validate({"name": "init", "source": source, "series": {"every": "hour"}})
    with TemporaryDirectory() as scratch:
        run = Run(study, Path(scratch), Path(scratch))
        run.store.folder.mkdir()
        inputs = tally_files(run)
        assert inputs
        paths = [run.store.tallies.path(file.name) for file in inputs.files]
        hours: np.ndarray = np.empty(0, "M8[s]")
        totals: np.ndarray = np.empty(0)
        tallies = Tallies(paths)
        for *_, tally in tallies:
            hours, index = np.unique(np.concatenate([hours, tally.starts[tally.step]]), return_inverse=True)
            totals = np.bincount(index, np.concatenate([totals, np.nan_to_num(tally.total)]))
        settings = _period_and_span(hours, totals) if len(hours) else {}
        study = Study.model_validate({"name": "init", "source": source, "series": settings | {"top": TOP}})
        network, traffic = survey(study, tallies, inputs.written(None))
        suspects = find_suspects(network, traffic, set(network.places))
        settings |= {key: value for key in ("merge", "exclude") if (value := getattr(suspects, key))}
        study = Study.model_validate({"name": "init", "source": source, "series": settings | {"top": TOP}})
        return settings, assemble(study, tallies, inputs.written(None)).panel


def _period_and_span(stamps: Times, totals: np.ndarray) -> dict[str, Any]:
    days, index = np.unique(stamps.astype("M8[D]"), return_inverse=True)
    daily = np.bincount(index, totals)
    # Thin days at either end are strays or part days. Counting by trips keeps strays from setting the bar.
    by_size = np.sort(daily)
    typical = by_size[np.searchsorted(by_size.cumsum(), 0.1 * daily.sum())]
    step = np.median(np.diff(days)) if len(days) > 1 else DAY
    run = np.concatenate([[0], np.cumsum(np.diff(days) > max(366 * DAY, 12 * step))])
    solid = np.flatnonzero((daily >= 0.05 * typical) & (run == np.bincount(run, daily).argmax()))
    kept = days[solid[0] : solid[-1] + 1]
    every = period_of_step(step).name
    if len(set(minute_of_day(stamps))) > 1:
        every = "hour" if kept[-1] - kept[0] < LEAST_DAYS * DAY else "day"
    settings: dict[str, Any] = {"every": every}
    if kept[0] > days[0]:
        settings["start"] = kept[0].item()
    if kept[-1] < days[-1]:
        settings["end"] = kept[-1].item()
    if every in ("hour", "day") and len(kept) >= 10 and weekday(kept).max() < 5:
        settings["days"] = "business"
    return settings


def _series_lines(settings: dict[str, Any], panel: Panel) -> list[str]:
    assert panel.times is not None
    span = " to ".join(panel.calendar.period.labels(panel.times[[0, -1]]))
    reasons = {
        "every": f"a guess, for rows from {span}; hour, day, week or month",
        "start": "earlier rows are strays or a part of a day",
        "end": "later rows are strays or a part of a day",
        "merge": "these differ only in spelling",
        "exclude": "the sum of the other places",
        "days": "no rows fall on a weekend",
    }
    lines = ["", "[series]", *(toml_line(key, value, reasons[key]) for key, value in settings.items())]
    rows = panel.provenance.rows
    assert rows
    share = rows.kept / (rows.kept + rows.dropped.get("other places", 0))
    size = " x ".join(map(str, panel.values.shape[1:]))
    lines.append(
        toml_line(
            "top", TOP, f"the busiest places in the training span: {size}, with {share:.0%} of the rows"
        )
    )
    lines.append('# holidays = "US"  # name your country, and DMFMX allows for its holidays')
    return lines + [f"# Note: {toml_value(warning)}" for warning in panel.provenance.warnings]


def _names(sample: Sample, guess: Guess, panel: Panel) -> dict[str, str]:
    """Names for the chosen places, if ids have a column of names beside them."""
    names: dict[str, str] = {}
    for role in ("destination", "origin"):
        ids = guess.chosen[role]
        if column := next(
            (n for n in guess.candidates[role] if n != ids and re.search(r"\bname\b", words(n))), None
        ):
            names |= {place: name for place, name in zip(clean_labels(sample[ids]), sample[column]) if name}
    return {place: names[place] for place in panel.origins + panel.destinations if place in names}


def _id_that_repeats(source: dict[str, Any], guess: Guess) -> str | None:
    """A column of ids, if it shows that some rows are copies of others."""
    for column in guess.candidates["id"][:1]:
        with suppress(InputError):
            provenance = _survey(source | {"id": column})[1].provenance
            is_reused = any("another time" in warning for warning in provenance.warnings)
            if provenance.rows and REPEATED_ID in provenance.rows.dropped and not is_reused:
                return column
    return None

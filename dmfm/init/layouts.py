"""Finding how the files are laid out: rows with or without a header, a column for each period, a matrix."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Literal

import pyarrow as pa

from dmfm.errors import InputError
from dmfm.ingest.formats import context, wide
from dmfm.ingest.formats.matrices import Matrix, matrices_in
from dmfm.ingest.formats.reshaping import filled_down, split_in_two
from dmfm.init import vocabulary as words
from dmfm.init.column import Column, words_of
from dmfm.init.ends import may_be_ends
from dmfm.init.questions import Answers, named_columns
from dmfm.init.sampling import Layout, sample_files
from dmfm.study.keys import COLUMN_PERIOD, MatrixLayout

LEAST_PERIODS = 3  # columns, in a table with one for each
ROWS = 1000  # that are sampled
GAPPY, UNIQUE = 0.3, 0.98  # the least share of blanks below a group's label, and of distinct rows once filled
SEPARATORS = (" - ", " to ", "->", ">", "\u2192", "\u2013", "-", "/", "_")


def layout_of(path: Path, answers: Answers) -> Layout:
    if matrices := matrices_in(path):
        return _matrix_layout(matrices)
    numbered = [c for c in sample_files([path], Layout(has_header=False), ROWS).columns if c.name.isdigit()]
    below = [Column(column.texts[0], 0, column.texts[1:]) for column in numbered]
    if not numbered:  # the names are not a row, as in Parquet
        below = sample_files([path], Layout(), ROWS).columns
    is_wide = _has_a_column_for_each_period(below)
    layout = Layout(has_header=is_wide or not (numbered and _header_is_a_row(below)))
    columns = [c for c in sample_files([path], layout).columns if not c.name.startswith("{")]
    return replace(
        layout,
        is_wide=answers.time == COLUMN_PERIOD if answers.time else is_wide,
        fill_down=_labelled_once(columns, answers.blanks),
        split=_both_ends(columns, answers),
    )


def _labelled_once(columns: list[Column], answer: str | None) -> list[str]:
    """Return the columns to fill down: those asked for, or those that then tell the rows apart."""
    gappy = [c for c in columns[:-1] if c.is_filled[0] and c.blank_share >= GAPPY]
    labels = [c for c in columns if c.examined and (c.holds_dates or not c.is_numeric)]
    if answer:
        chosen = [column for column in gappy if column in labels] or gappy
        return [column.name for column in chosen if answer == "fill"]
    if not (gappy := [column for column in gappy if column in labels[:-1]]):
        return []
    filled = dict(zip(gappy, filled_down([pa.array(column.texts) for column in gappy])))
    before = set(zip(*(column.texts for column in labels)))
    after = set(zip(*(filled[c].to_pylist() if c in filled else c.texts for c in labels)))
    is_key = len(after) >= UNIQUE * len(columns[0].texts) and len(before) <= (1 - GAPPY) * len(after)
    return [column.name for column in gappy] if is_key else []


def _both_ends(columns: list[Column], answers: Answers) -> dict[str, str]:
    """Return the column that holds both ends, with its separator, if no two other columns hold them."""
    if answers.origin and answers.origin == answers.destination:
        column = named_columns(answers.origin, columns, "origin")[0]
        if not (separator := _separator(column)):
            raise InputError(f"{column.name!r} is given as both ends, but its cells are not like AAA-BBB")
        return {column.name: separator}
    if answers.origin or answers.destination or any(may_be_ends(pair) for pair in combinations(columns, 2)):
        return {}
    for column in columns:
        if separator := _separator(column):
            parts = split_in_two(pa.array(column.texts), separator)
            origin, destination = (Column("", 0, part.to_pylist()) for part in parts)
            if may_be_ends((origin, destination)) and column.mostly_matches(r".*[^\W\d].*"):
                return {column.name: separator}
    return {}


def _separator(column: Column) -> str | None:
    fitting = (s for s in SEPARATORS if column.mostly_matches(f"(?!(.*{s}){{2}}).+{s}.+"))
    return None if column.holds_dates or column.is_numeric else next(fitting, None)


def _has_a_column_for_each_period(columns: list[Column]) -> bool:
    periods = wide.periods_of([column.name for column in columns])
    are_counts = all(column.is_numeric or not column.examined for column in columns if column.name in periods)
    has_dates = any(c.holds_dates for c in columns if c.name not in periods and not c.name.startswith("{"))
    return are_counts and not has_dates and len(set(periods.values())) >= LEAST_PERIODS


def _header_is_a_row(columns: list[Column]) -> bool:
    """Say whether the header is really data: each column of numbers or dates has one of those as its name."""
    names = [Column("", 0, [c.name]) for c in columns if c.name and (c.is_numeric or c.holds_dates)]
    return bool(names) and all(name.is_numeric or name.holds_dates for name in names)


def _matrix_layout(matrices: list[tuple[str, Matrix]]) -> Layout:
    """Return how to read these (title, matrix) sheets: all if each has its own date, or else the first."""
    dates = [
        context.date_column(context.SHEET, [title]) or context.date_column(context.CELL, matrix.titles)
        for title, matrix in matrices
    ]
    are_periods = all(dates) and len(set(map(str, dates))) == len(matrices) > 1
    rows = _side_of_rows(matrices[0][1])
    sheet = None if are_periods or len(matrices) == 1 else 1
    return Layout(matrix=MatrixLayout(rows=rows or "origin", sheet=sheet), is_directed=bool(rows))


def _side_of_rows(matrix: Matrix) -> Literal["origin", "destination"] | None:
    """Say whether the matrix's rows are origins or destinations, going by its titles; None if unclear."""
    over_labels = " ".join(cell for row in matrix.above for cell in row[: matrix.label_column + 1])
    over_numbers = " ".join(cell for row in matrix.above[:-1] for cell in row[matrix.label_column + 1 :])
    for text, is_rows in ((over_labels, True), (over_numbers, False)):
        if match := re.search(f"(?P<origin>{words.ORIGIN})|{words.DESTINATION}", words_of(text)):
            return "origin" if bool(match["origin"]) == is_rows else "destination"
    return None

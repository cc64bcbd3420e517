"""`dmfm init`: look at some rows, and write a study for them or ask what they leave unclear."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from dmfm.ingest.formats.reshaping import parts_of
from dmfm.ingest.values import MARKS, Ambiguous
from dmfm.init import source_keys
from dmfm.init.aliases import with_aliases
from dmfm.init.draft import Draft, DraftReader
from dmfm.init.ends import MOSTLY_BLANK
from dmfm.init.questions import Answers, Question
from dmfm.init.roles import Roles, guess_roles, time_of
from dmfm.init.rows import Rows
from dmfm.init.sampling import Layout, RowSample
from dmfm.init.series_keys import finest_period, write_series
from dmfm.init.times import FORMATS
from dmfm.init.totals import write_categories
from dmfm.study.files import study_from
from dmfm.study.keys import COLUMN_PERIOD, COLUMN_VALUE

AMBIGUITIES = {"dates": ("time_format", list(FORMATS.values())), "numbers": ("decimal", list(MARKS))}


def propose_study(
    find_rows: Callable[[Answers], Rows], answers: Answers, ask: Callable[[Question], str] | None
) -> Draft:
    """Draft a study file from the rows, calling `ask` for the user's answer to whatever is ambiguous.

    If `ask` is None or gives no answer, the draft is returned with that question left open.
    """
    while True:
        rows = find_rows(answers)  # an answer can change how the files are read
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
    for (key, value), remark in zip(rows.written.items(), (rows.remark, "")):
        draft.set("source", key, value, remark)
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
    for origin, destination in map(parts_of, layout.split):
        answers = replace(answers, origin=origin, destination=destination)
    time = time_of(sample.columns, answers)
    source_keys.write_time(draft, time, answers.timezone, sample.is_in_utc)
    roles, aliases = with_aliases(guess_roles(sample.columns, time, answers), sample.other_headers, answers)
    if not answers.blanks and max(end.blank_share for end in roles.ends.columns) > MOSTLY_BLANK:
        reason = "most rows have a blank end, which may mean the place above"
        raise Question(["blanks"], reason, ["fill", "drop"])
    source_keys.write_arrival(draft, roles, sample)
    if not layout.matrix:
        source_keys.write_ends(draft, roles)
    source_keys.write_count(draft, roles, answers)
    if aliases:
        draft.set("source", "aliases", aliases, "in other files")
    return roles


def check_answers(answers: Answers) -> None:
    """Raise if the user's time zone, decimal mark, country or period would be invalid in a study."""
    source = {"files": "any.npz", "timezone": answers.timezone, "decimal": answers.decimal}
    series = {"holidays": answers.country, "every": answers.every or "day"}
    study_from({"name": "any", "source": source, "series": series})

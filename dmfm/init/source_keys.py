"""Writing the [source] section of a proposed study, from the columns' roles."""

from collections.abc import Sequence

from dmfm.errors import some
from dmfm.ingest.formats.columns import matches
from dmfm.init import vocabulary as words
from dmfm.init.arrivals import guess_arrival
from dmfm.init.column import Column
from dmfm.init.counts import reverse_count
from dmfm.init.draft import Draft
from dmfm.init.questions import Answers
from dmfm.init.roles import Roles
from dmfm.init.sampling import Layout, RowSample
from dmfm.init.times import TimeGuess
from dmfm.study.files import toml_value

SOURCE = "source"


def write_layout(draft: Draft, layout: Layout) -> None:
    if not layout.has_header:
        draft.set(SOURCE, "header", False, 'the columns are "1", "2" and so on')
    if layout.fill_down:
        draft.set(SOURCE, "fill_down", list(layout.fill_down))
        draft.tell(SOURCE, f"A blank in {some(layout.fill_down)} is taken to mean the label above it.")
    if layout.split:
        draft.set(SOURCE, "split", layout.split, "this column holds both ends")
    if layout.matrix:
        remark = "as its titles say" if layout.is_directed else 'check this: the rows may be "destination"'
        if layout.matrix.sheet:
            remark += "; the other sheets are not read"
        draft.set(SOURCE, "matrix", layout.matrix.model_dump(exclude_none=True), remark)


def write_time(draft: Draft, time: TimeGuess, timezone: str | None, is_in_utc: bool) -> None:
    _write_columns(draft, "time", time.columns)
    if time.rivals:
        chosen, others = toml_value(time.name), some(time.rivals, 5)
        draft.tell(SOURCE, f"The time is {chosen}, not {others}; --time chooses another.")
    if time.time_format:
        draft.set(SOURCE, "time_format", time.time_format)
    if not (time.has_offsets or is_in_utc):
        if timezone:
            draft.note(SOURCE, f"The times have no offset, so they are taken as they stand, in {timezone}.")
    elif timezone:
        draft.set(SOURCE, "timezone", timezone)
    else:
        remark = "the times carry an offset; name your zone to get local time"
        draft.suggest(SOURCE, "timezone", "Europe/Oslo", remark)


def write_arrival(draft: Draft, roles: Roles, sample: RowSample) -> None:
    """Add the arrival time or duration column to the draft, or only suggest it if some files lack it."""
    if roles.count.chosen or not (arrival := guess_arrival(roles.time, sample.columns)):
        return
    headers, (key, name) = ([column.name for column in each] for each in sample.other_headers), arrival
    if all(matches(header, {name: ()}) for header in headers):
        unit = "in seconds; " if key == "duration" else ""
        draft.set(SOURCE, key, name, f"{unit}a trip counts as an arrival when it arrives")
    else:
        draft.suggest(SOURCE, key, name, "some files lack this column, or need an alias for it")


def write_ends(draft: Draft, roles: Roles) -> None:
    ends = roles.ends
    _write_columns(draft, "origin", ends.origin)
    _write_columns(draft, "destination", ends.destination)
    if not ends.is_directed:
        draft.tell(
            SOURCE, "The names do not give the direction, so the first of the two columns is the origin."
        )
    if ends.grid:
        remark = 'squares of this many metres; or zones = "FILE" and zone_id, for polygons'
        draft.set(SOURCE, "grid", ends.grid, remark)


def write_count(draft: Draft, roles: Roles, answers: Answers) -> None:
    chosen, others = roles.count.chosen, [toml_value(each.name) for each in roles.count.candidates]
    if answers.decimal:
        draft.set(SOURCE, "decimal", answers.decimal)
    if not chosen:
        draft.tell(SOURCE, "Each row counts as one trip.")
        return
    _write_columns(draft, "count", [chosen])
    if chosen.marks:
        draft.set(SOURCE, "suppressed", chosen.marks, "these counts are withheld, so their cells are gaps")
    if others[1:]:
        draft.tell(
            SOURCE, f"The count is {toml_value(chosen.name)}, of {some(others, 5)}; --count chooses another."
        )
    if chosen.is_named(words.AVERAGE):
        draft.tell(SOURCE, f"{toml_value(chosen.name)} looks like an average, so its sums are not totals.")
    if reverse := reverse_count(chosen, roles.others):
        draft.tell(SOURCE, f"Only one direction is counted; {toml_value(reverse.name)} is the way back.")
        draft.suggest(SOURCE, "count_back", reverse.name, "the way back: add it to get both directions")


def _write_columns(draft: Draft, key: str, columns: Sequence[Column]) -> None:
    names = [column.name for column in columns]
    draft.set(SOURCE, key, names if len(names) > 1 else names[0])

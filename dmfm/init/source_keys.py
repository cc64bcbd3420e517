"""Guessing what each column is for, and writing the [source] of a proposed study."""

from collections.abc import Sequence
from dataclasses import dataclass

from dmfm.ingest.formats.columns import matches
from dmfm.init.arrivals import guess_arrival
from dmfm.init.column import Column
from dmfm.init.counts import CountGuess, guess_count, trip_ids
from dmfm.init.draft import Draft
from dmfm.init.ends import EndsGuess, guess_ends
from dmfm.init.sampling import Layout, RowSample
from dmfm.init.times import TimeGuess, guess_time
from dmfm.study.files import toml_value

SOURCE = "source"


@dataclass(frozen=True)
class Guess:
    time: TimeGuess
    ends: EndsGuess
    count: CountGuess
    ids: list[Column]
    others: list[Column]  # that are neither a time nor a place

    @property
    def roles(self) -> dict[str, list[str]]:
        """The column names guessed for each key of [source]; an empty list where there is no guess."""
        count = [self.count.chosen] if self.count.chosen else []
        columns = self.time.columns, self.ends.origin, self.ends.destination, count
        keys = "time", "origin", "destination", "count"
        return {key: [column.name for column in found] for key, found in zip(keys, columns)}


def guess_columns(columns: list[Column]) -> Guess:
    time = guess_time(columns)
    rest = [column for column in columns if column not in time.columns + time.others]
    ends = guess_ends(rest)
    keys = time.columns + ends.origin + ends.destination
    rest = [column for column in rest if column not in keys]
    return Guess(time, ends, guess_count(rest, keys, time), trip_ids(rest), rest)


def write_layout(draft: Draft, layout: Layout) -> None:
    if not layout.has_header:
        draft.set(SOURCE, "header", False, 'the columns are "1", "2" and so on')
    if layout.matrix:
        remark = "as its titles say" if layout.is_directed else 'check this: the rows may be "destination"'
        if layout.matrix.sheet:
            remark += "; the other sheets are not read"
        draft.set(SOURCE, "matrix", layout.matrix.model_dump(exclude_none=True), remark)


def write_time(draft: Draft, guess: Guess, timezone: str | None, is_in_utc: bool) -> None:
    _choose_or_ask(draft, "time", guess.time.columns, guess.time.candidates)
    if guess.time.time_format:
        draft.set(SOURCE, "time_format", guess.time.time_format)
    if not (guess.time.has_offsets or is_in_utc):
        if timezone:
            draft.note(SOURCE, f"The times have no offset, so they are taken as they stand, in {timezone}.")
    elif timezone:
        draft.set(SOURCE, "timezone", timezone)
    else:
        remark = "the times carry an offset; name your zone to get local time"
        draft.suggest(SOURCE, "timezone", "Europe/Oslo", remark)


def write_arrival(draft: Draft, guess: Guess, samples: Sequence[RowSample]) -> None:
    """Write the column of arrivals if the rows are single trips, and every file has it."""
    if guess.count.chosen or not (arrival := guess_arrival(guess.time, guess.others)):
        return
    headers, name = ([column.name for column in sample.columns] for sample in samples), arrival.column.name
    if all(matches(header, {name: ()}) for header in headers):
        unit = ", in seconds" if arrival.key == "duration" else ""
        draft.set(SOURCE, arrival.key, name, f"a guess{unit}; a trip counts as an arrival when it arrives")
    else:
        draft.suggest(SOURCE, arrival.key, name, "some files lack this column, or need an alias for it")


def write_ends(draft: Draft, guess: Guess) -> None:
    ends = guess.ends
    _choose_or_ask(draft, "origin", ends.origin, ends.candidates[0])
    _choose_or_ask(draft, "destination", ends.destination, ends.candidates[1])
    if ends.origin and not ends.is_directed:
        draft.note(SOURCE, "Check the direction: the names do not say which end is which.")
    if ends.grid:
        remark = 'squares of this many metres; or zones = "FILE" and zone_id, for polygons'
        draft.set(SOURCE, "grid", ends.grid, remark)


def write_count(draft: Draft, guess: Guess) -> None:
    count = guess.count
    if count.chosen:
        _choose_or_ask(draft, "count", [count.chosen], count.candidates)
    elif count.is_unclear:
        remark = f"cannot tell; {_listed(count.candidates)}. Remove this line if a row is one trip"
        draft.set(SOURCE, "count", "?", remark)
        draft.questions.append("count")
    else:
        others = f" For a count, {_listed(count.candidates)}" if count.candidates else ""
        draft.note(SOURCE, f"Each row counts as one trip.{others}")
    if count.reverse:
        draft.suggest(SOURCE, "count_back", count.reverse.name, "the way back: add it to get both directions")
    rules = [[name, "!=", value] for name, value in count.only.items()]
    rules += [[column.name, "!=", "?"] for column in count.mixed if column.name not in count.only]
    if rules:
        units = [f"for {c.name}, choose one of {toml_value(sorted(c.distinct))}" for c in count.mixed]
        draft.set(SOURCE, "drop", rules, "; ".join(units) or "the other rows are parts of these totals")
        draft.questions += ["drop"] if any(rule[2] == "?" for rule in rules) else []


def write_aliases(draft: Draft, guess: Guess, samples: Sequence[RowSample]) -> None:
    """Add as aliases the names that the chosen columns have in other files."""
    aliases: dict[str, list[str]] = {}
    for sample in samples:
        header = [column.name for column in sample.columns]
        absent = {name for names in guess.roles.values() for name in names if not matches(header, {name: ()})}
        for role, theirs in (guess_columns(sample.columns).roles if absent else {}).items():
            ours = guess.roles[role]
            for name, other in zip(ours, theirs) if len(ours) == len(theirs) else ():
                if name in absent and other not in aliases.setdefault(name, []):
                    aliases[name].append(other)
    if aliases:
        draft.set(SOURCE, "aliases", aliases, "in other files")


def _choose_or_ask(draft: Draft, key: str, chosen: list[Column], candidates: list[Column]) -> None:
    if not chosen:
        draft.note(SOURCE, f"{key} = ?  # cannot tell; {_listed(candidates)}")
        draft.questions.append(key)
        return
    names = [column.name for column in chosen]
    remark = f"a guess; {_listed(candidates)}" if len(candidates) > 1 else "a guess"
    draft.set(SOURCE, key, names if len(names) > 1 else names[0], remark)


def _listed(candidates: list[Column]) -> str:
    if not candidates:
        return "no column looks like one"
    return f"the candidates: {', '.join(toml_value(column.name) for column in candidates)}"

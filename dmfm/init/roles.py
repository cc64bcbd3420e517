"""Giving each column its role, from the answers so far and from the rows."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dmfm.ingest.formats.columns import matches
from dmfm.init.column import Column
from dmfm.init.counts import CountGuess, guess_count
from dmfm.init.ends import SHARED, EndsGuess, Pair, covered_share, guess_ends
from dmfm.init.questions import NO_COUNT, Answers, Question, named_columns
from dmfm.init.times import TimeGuess, guess_time, require_no_further_part


class Roles(NamedTuple):
    time: TimeGuess
    ends: EndsGuess
    count: CountGuess
    others: list[Column]  # that have none of those roles


def time_of(columns: list[Column], answers: Answers) -> TimeGuess:
    return guess_time(columns, answers, [column for own in _answered(columns, answers) for column in own])


def _answered(columns: list[Column], answers: Answers) -> list[list[Column]]:
    """Return the columns that the user has named as the origin, the destination and the count."""
    count = None if answers.count == NO_COUNT else answers.count
    given = {"origin": answers.origin, "destination": answers.destination, "count": count}
    return [named_columns(answer, columns, key) if answer else [] for key, answer in given.items()]


def guess_roles(columns: list[Column], time: TimeGuess, answers: Answers) -> Roles:
    """Raise a `Question` at the first role that is unclear, since the later ones depend on it."""
    origin, destination, count = _answered(columns, answers)
    ends = guess_ends(time, [column for column in time.others if column not in count], origin, destination)
    labels = [column for pair in ends.equivalents for column in pair]
    others = [column for column in time.others if column not in (*ends.origin, *ends.destination, *labels)]
    if not answers.time:
        require_no_further_part(time, others)
    found = (
        CountGuess(*count[:1]) if answers.count else guess_count(time, ends.origin + ends.destination, others)
    )
    return Roles(time, ends, found, [column for column in others if column is not found.chosen])


def with_aliases(
    roles: Roles, other_headers: Sequence[list[Column]], answers: Answers
) -> tuple[Roles, dict[str, list[str]]]:
    """Find the names that the chosen columns have in other files, and prefer ends that all files agree on."""
    strangers = []
    for columns in other_headers:
        with suppress(Question):
            if not all(_has(columns, column) for column in _chosen(roles)):
                own = Answers(count=None if roles.count.chosen else NO_COUNT)
                strangers.append((columns, guess_roles(columns, time_of(columns, own), own)))
    ends, is_answered = roles.ends, answers.origin and answers.destination
    if not (ends.grid or is_answered):
        pairs = _pairs(ends)
        if not (fitting := [pair for pair in pairs if all(_counterpart(pair, *each) for each in strangers)]):
            reason = "some files have other columns, with other labels, for the ends; name them to keep both"
            raise Question(["origin", "destination"], reason, [column.name for column in pairs[0]])
        others = [pair for pair in pairs if pair != fitting[0]]
        roles = roles._replace(
            ends=ends._replace(origin=[fitting[0][0]], destination=[fitting[0][1]], equivalents=others)
        )
    aliases: dict[str, list[str]] = {}
    for columns, theirs in strangers:
        if pair := _counterpart(_pairs(roles.ends)[0], columns, theirs) if not ends.grid else None:
            theirs = theirs._replace(ends=EndsGuess([pair[0]], [pair[1]]))
        for ours, own in zip(_by_role(roles), _by_role(theirs)):
            for column, other in zip(ours, own) if len(ours) == len(own) else ():
                if not _has(columns, column) and other.name not in aliases.setdefault(column.name, []):
                    aliases[column.name].append(other.name)
    return roles, aliases


def _by_role(roles: Roles) -> list[list[Column]]:
    count = [roles.count.chosen] if roles.count.chosen else []
    return [roles.time.columns, roles.ends.origin, roles.ends.destination, count]


def _chosen(roles: Roles) -> list[Column]:
    return [column for columns in _by_role(roles) for column in columns]


def _has(columns: list[Column], column: Column) -> bool:
    return bool(matches([each.name for each in columns], {column.name: ()}))


def _pairs(ends: EndsGuess) -> list[Pair]:
    return [(ends.origin[0], ends.destination[0]), *ends.equivalents]


def _counterpart(pair: Pair, columns: list[Column], theirs: Roles) -> Pair | None:
    """Return the other table's pair of columns that lists the same places as this pair."""
    if all(_has(columns, column) for column in pair):
        return pair
    return next((other for other in _pairs(theirs.ends) if covered_share(other[0], pair[0]) >= SHARED), None)

"""Matching the chosen columns with those of files that have another header."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dmfm.ingest.formats.columns import matches
from dmfm.init.column import Column
from dmfm.init.ends import SHARED, EndsGuess, Pair, covered_share
from dmfm.init.questions import NO_COUNT, Answers, Question
from dmfm.init.roles import Roles, guess_roles, time_of


class OtherTable(NamedTuple):
    columns: list[Column]
    roles: Roles


def with_aliases(
    roles: Roles, other_headers: Sequence[list[Column]], answers: Answers
) -> tuple[Roles, dict[str, list[str]]]:
    """Return the column roles, with place columns that suit all files, and each column's other names."""
    others = list(_tables_that_differ(roles, other_headers))
    if not (roles.ends.grid or (answers.origin and answers.destination)):
        roles = replace(roles, ends=_agreed_ends(roles.ends, others))
    aliases: dict[str, list[str]] = {}
    for table in others:
        for column, alias in _counterparts(roles, table):
            if not _has(table.columns, column) and alias.name not in aliases.setdefault(column.name, []):
                aliases[column.name].append(alias.name)
    return roles, aliases


def _tables_that_differ(roles: Roles, other_headers: Sequence[list[Column]]) -> Iterator[OtherTable]:
    """Yield the tables that lack a chosen column, with their own guessed roles, unless those are unclear."""
    answers = Answers(count=None if roles.count.chosen else NO_COUNT)
    for columns in other_headers:
        if not all(_has(columns, column) for role in _by_role(roles) for column in role):
            with suppress(Question):
                yield OtherTable(columns, guess_roles(columns, time_of(columns, answers), answers))


def _agreed_ends(ends: EndsGuess, others: list[OtherTable]) -> EndsGuess:
    pairs = _pairs(ends)
    if not (agreed := [pair for pair in pairs if all(_same_places(pair, table) for table in others)]):
        reason = "some files have other columns, with other labels, for the ends; name them to keep both"
        raise Question(["origin", "destination"], reason, [column.name for column in pairs[0]])
    (origin, destination), labels = agreed[0], [pair for pair in pairs if pair != agreed[0]]
    return ends._replace(origin=[origin], destination=[destination], equivalents=labels)


def _counterparts(roles: Roles, table: OtherTable) -> Iterator[Pair]:
    """Pair each chosen column with the one that has its role in the other table."""
    theirs = table.roles
    if not roles.ends.grid and (pair := _same_places(_pairs(roles.ends)[0], table)):
        theirs = replace(theirs, ends=EndsGuess([pair[0]], [pair[1]]))
    for ours, others in zip(_by_role(roles), _by_role(theirs)):
        yield from zip(ours, others) if len(ours) == len(others) else ()


def _same_places(pair: Pair, table: OtherTable) -> Pair | None:
    """Return the other table's origin and destination columns that have the places of `pair`, or None."""
    if all(_has(table.columns, column) for column in pair):
        return pair
    return next((own for own in _pairs(table.roles.ends) if covered_share(own[0], pair[0]) >= SHARED), None)


def _by_role(roles: Roles) -> list[list[Column]]:
    count = [roles.count.chosen] if roles.count.chosen else []
    return [roles.time.columns, roles.ends.origin, roles.ends.destination, count]


def _has(columns: list[Column], column: Column) -> bool:
    return bool(matches([each.name for each in columns], {column.name: ()}))


def _pairs(ends: EndsGuess) -> list[Pair]:
    return [(ends.origin[0], ends.destination[0]), *ends.equivalents]

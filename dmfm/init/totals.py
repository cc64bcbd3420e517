"""Keeping a table's totals from being added to their own parts, among its places and its categories."""

import re

from dmfm.checks.totals import PlaceCounts, beyond_total, counts_by_place, proven_totals
from dmfm.errors import InputError, some
from dmfm.ingest.assemble.network import Network
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.draft import Draft, DraftReader
from dmfm.init.questions import Answers, Question, named_columns
from dmfm.init.roles import Roles

MAX_CATEGORIES = 30  # distinct values in a column that breaks the counts down
ALL = "*"  # the answer that a column's categories are to be summed
COVERED = 0.9  # the share of the others' trips, or of their cells, that an overall total must cover


def write_categories(reader: DraftReader, roles: Roles, answers: Answers) -> None:
    """Add `drop` rules to the draft so that a category such as "Total" is not summed with its own parts."""
    kept = dict(_parsed(answer, roles.others) for answer in answers.only)
    key = roles.time.key.columns if roles.time.key else []
    for column in roles.others if roles.count.chosen else ():
        if column.name not in kept and (column in key or not column.is_numeric):
            is_category = 1 < len(column.distinct) <= MAX_CATEGORIES
            kept[column.name] = _category_to_keep(reader, column, column in key) if is_category else ALL
    if rules := [[name, "!=", value] for name, value in kept.items() if value != ALL]:
        reader.draft.set("source", "drop", rules, "the other rows are parts of these, or in other units")
    if summed := [column.name for column in key if kept.get(column.name) == ALL]:
        reader.draft.tell("source", f"The rows of a route are summed over {some(summed)}.")


def _parsed(answer: str, columns: list[Column]) -> tuple[str, str]:
    name, equals, value = answer.partition("=")
    if not equals:
        raise InputError(f"--only is {answer!r}; expected COLUMN=VALUE, or COLUMN={ALL} to sum them all")
    return named_columns(name, columns, "only")[0].name, value


def _category_to_keep(reader: DraftReader, column: Column, is_in_key: bool) -> str:
    totals = []
    if is_in_key and len(column.distinct) > 2 and "grid" not in reader.draft.keys["source"]:
        table = counts_by_place(reader.network(*reader.read(origin=column.name)), side=0)
        if (totals := proven_totals(table))[:1] == table.places[:1] and _covers_the_rest(table, totals):
            return totals[0]
    if totals or column.is_named(words.UNIT) or (is_in_key and any(map(_is_named_total, column.distinct))):
        options = [f"{column.name}={value}" for value in (*sorted(column.distinct), ALL)]
        reason = f"the values of {column.name!r} may be units or totals, not to be summed"
        raise Question(["only"], reason, options)
    return ALL


def write_excluded(draft: Draft, network: Network, answer: str | None) -> None:
    """Exclude in the draft the places that are sums of other places. Raise a Question about doubtful ones."""
    proven, suspected = [], []
    for side in (0, 1):
        table = counts_by_place(network, side)
        proven += (totals := proven_totals(table))
        if _has_overall_total(table):
            suspected += [table.places[0], *beyond_total(table, totals)]
    suspected = [place for place in dict.fromkeys(suspected) if place not in proven]
    if suspected and not answer:
        reason = "these look like totals or groups of other places, but no sum proves it"
        raise Question(["totals"], f"{reason}: {some(suspected, 60)}", ["exclude", "keep"])
    if excluded := list(dict.fromkeys(proven + suspected if answer == "exclude" else proven)):
        draft.set("series", "exclude", excluded)
        draft.tell("series", f"These are totals of other places, and are left out: {some(excluded)}.")


def _has_overall_total(table: PlaceCounts) -> bool:
    """Say whether the busiest place is named as a total, and is the busiest in nearly every cell."""
    if len(table.places) <= 2 or not _is_named_total(table.places[0]):
        return False
    own = table.counts[0]
    return bool((own >= table.counts[1:].max(axis=0))[own > 0].mean() >= COVERED)


def _is_named_total(label: str) -> bool:
    return bool(re.fullmatch(words.TOTAL, label))


def _covers_the_rest(table: PlaceCounts, totals: list[str]) -> bool:
    """Say whether the busiest place has about as many trips as all the others outside `totals`, or more."""
    rest = [rank for rank, place in enumerate(table.places) if rank and place not in totals]
    return bool(table.counts[0].sum() >= COVERED * table.counts[rest].sum())

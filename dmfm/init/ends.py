"""Finding the origin and the destination: two columns that share labels, or that are a table's key."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.coordinates import grid_for, holds_degrees, named_points
from dmfm.init.questions import Question
from dmfm.init.relations import combined, determines
from dmfm.init.times import TimeGuess

SHARED = 0.6  # the share of one column's rows whose labels the other must have
ALIKE = 0.5  # the least overlap between the distributions of two columns of numbers
COPIED = 0.7  # the share of the rows in which two columns are equal, above which one is a copy
MIN_PLACES = 3  # two yes/no columns would also share their labels
MOSTLY_BLANK = 0.5
SMOOTH = 0.6  # the correlation between the frequencies of neighbouring numbers, above which they measure
STRETCHES = 10  # of time, within each of which a place has one label, although it may be renamed
MORE_LABELS = 1.2  # ids that outnumber their names by this factor were renumbered
CODES = ("[A-Z]{2}", "[A-Z]{3}", "[A-Z]{4}", "[A-Z]{5}")

Pair = tuple[Column, Column]


class EndsGuess(NamedTuple):
    origin: list[Column]  # one column, or a longitude and a latitude
    destination: list[Column]
    is_directed: bool = True  # whether the names say which end is which
    grid: int | None = None
    equivalents: Sequence[Pair] = ()  # other columns for the same ends, such as their names

    @property
    def columns(self) -> list[Column]:
        return self.origin + self.destination


@dataclass
class Reading:
    """One candidate for the origin and destination: equivalent column pairs, best first, and the evidence."""

    pairs: list[Pair] = field(default_factory=list)
    shares_texts: bool = False
    shares_numbers: bool = False
    is_key: bool = False
    is_named: bool = False

    @property
    def support(self) -> int:
        """How many of two tests the pair passes: its columns share labels, and they are the table's key."""
        return (self.shares_texts or self.shares_numbers) + self.is_key

    @property
    def possible_routes(self) -> int:
        return prod(len(column.distinct) for column in self.pairs[0])


class PlaceColumns:
    """Finds the pairs of columns that could be the origin and the destination in a sample of rows."""

    def __init__(self, time: TimeGuess, columns: list[Column]) -> None:
        self.key = time.key
        self._stretch = time.periods * STRETCHES // (len(time.distinct) + 1)
        self.determines = cache(self._determines)
        self.columns = [column for column in columns if self._may_be_places(column)]

    def _may_be_places(self, column: Column) -> bool:
        """Say whether the column could hold place ids: it is not empty, coordinates, times or a measure."""
        is_measure = self.key and column.is_numeric and not determines(self.key.series, column.codes)
        is_clock = not column.is_numeric and column.holds_clocks
        return bool(column.examined) and not (is_measure or is_clock or holds_degrees(column))

    def _determines(self, first: Column, second: Column) -> bool:
        if first is second:
            return True
        is_filled = first.is_filled & second.is_filled
        codes = combined(self._stretch, first.codes)[is_filled]
        return len(second.distinct) > 1 and determines(codes, second.codes[is_filled])

    def covers(self, first: Pair, second: Pair) -> bool:
        """Say whether the first pair of columns determines the second's values, in either order."""
        return any(all(map(self.determines, first, order)) for order in (second, second[::-1]))

    def are_equivalent(self, first: Pair, second: Pair) -> bool:
        return self.covers(first, second) and self.covers(second, first)

    def readings(self, given: Sequence[Column]) -> list[Reading]:
        """List the candidate origin-destination column pairs that include the `given` columns."""
        every = combinations(dict.fromkeys([*given, *self.columns]), 2)
        pairs = (pair for pair in every if set(given) <= set(pair) and self._may_be_ends(pair))
        found: list[Reading] = []
        for pair in sorted(pairs, key=_preference):
            same = (each for each in found if self.are_equivalent(each.pairs[0], pair))
            if not (reading := next(same, None)):
                found.append(reading := Reading())
            self._add(reading, pair)
        return [each for each in found if not any(self._yields_to(each, other) for other in found)]

    def _may_be_ends(self, pair: Pair) -> bool:
        first, second = pair
        is_label = self.determines(first, second) or self.determines(second, first)
        if _are_named(pair):
            return first.texts != second.texts or not is_label
        is_varied = all(len(column.distinct) > 1 for column in pair)
        return is_varied and first.texts != second.texts and (_share_labels(pair) or not is_label)

    def _add(self, reading: Reading, pair: Pair) -> None:
        reading.pairs.append(pair)
        reading.shares_texts |= _share_labels(pair) and not pair[0].is_numeric
        reading.shares_numbers |= _share_labels(pair) and pair[0].is_numeric
        reading.is_named |= _are_named(pair)
        if self.key and not reading.is_key:
            routes = combined(*(column.codes for column in pair))
            reading.is_key = determines(routes, self.key.series) and determines(self.key.series, routes)

    def with_finer(self, chosen: list[Reading], readings: list[Reading]) -> list[Reading]:
        """Return the `chosen` candidate with any that have finer places, such as towns beside regions."""
        if len(chosen) != 1 or chosen[0].is_named or chosen[0].is_key:
            return chosen
        pair = chosen[0].pairs[0]
        finer = [each for each in readings if each is not chosen[0] and self.covers(each.pairs[0], pair)]
        return chosen + [each for each in finer if not any(self.covers((c, c), pair) for c in each.pairs[0])]

    def _yields_to(self, reading: Reading, other: Reading) -> bool:
        """Say whether to discard a candidate pair because `other` is a better key or has finer places."""
        if other is reading:
            return False
        if reading.is_key:  # a route's number and either end make a key too, but with more pairs to spare
            is_tighter_key = other.is_key and other.possible_routes < reading.possible_routes
            return is_tighter_key and not reading.is_named
        is_as_likely = other.support > 0 or not (reading.support or reading.is_named)
        return is_as_likely and self.covers(other.pairs[0], reading.pairs[0])


def guess_ends(
    time: TimeGuess, columns: list[Column], origin: list[Column], destination: list[Column]
) -> EndsGuess:
    """Guess the origin and destination columns. `origin` and `destination` are the user's choices, if any."""
    if len(origin) == len(destination) == 2:
        return EndsGuess(origin, destination, grid=grid_for(*origin))
    places, given = PlaceColumns(time, columns), origin + destination
    if origin and destination:
        return EndsGuess(origin, destination, equivalents=_labels_of((origin[0], destination[0]), places))
    readings = places.readings(given) if len(given) < 2 else []  # one end's coordinates pair with no column
    likeliest = places.with_finer(_likeliest(readings, columns), readings)
    is_clear = len(likeliest) == 1 and (likeliest[0].is_named or likeliest[0].shares_texts)
    is_filled = is_clear and likeliest[0].pairs[0][0].blank_share <= MOSTLY_BLANK
    if not (is_filled or given) and (points := named_points(columns)):
        return EndsGuess(*points, points[0][0].is_named(words.ORIGIN), grid_for(*points[0]))
    if len(likeliest) != 1:
        options = {column for each in likeliest for column in each.pairs[0]} or set(places.columns)
        keys = [key for key, known in (("origin", origin), ("destination", destination)) if not known]
        names = [column.name for column in columns if column in options - set(given)]
        raise Question(keys, "the rows do not show which columns are the two ends", names)
    return _directed(_by_fewest_labels(likeliest[0].pairs), places, origin, destination)


def _directed(pair: Pair, places: PlaceColumns, origin: list[Column], destination: list[Column]) -> EndsGuess:
    """Decide which column of the pair is the origin, by the user's choice or else by the columns' names."""
    labels, is_given = _labels_of(pair, places), bool(origin or destination)
    lead = sum(_direction(first) - _direction(second) for first, second in [pair, *labels])
    is_reversed = (pair[0] in destination or pair[1] in origin) if is_given else lead < 0
    if is_reversed:
        pair, labels = pair[::-1], [other[::-1] for other in labels]
    return EndsGuess([pair[0]], [pair[1]], is_given or lead != 0, equivalents=labels)


def _likeliest(readings: list[Reading], columns: list[Column]) -> list[Reading]:
    """Return the candidate origin-destination pair with the best evidence, or all those that are close."""
    named = [each for each in readings if each.is_named]
    if not named:
        return _likeliest_by_rows(readings, columns)
    if confirmed := [each for each in named if each.support or len(_shared(each.pairs[0])) >= MIN_PLACES]:
        return confirmed
    # Only strong evidence rivals a name: chance can make numbers alike, and flight numbers make a key.
    return named + [each for each in readings if each.shares_texts or each.support > 1]


def _likeliest_by_rows(readings: list[Reading], columns: list[Column]) -> list[Reading]:
    most = max((each.support for each in readings), default=0)
    possible = [each for each in readings if all(map(_may_be_labels, each.pairs[0]))]
    if not most:
        return [] if any(map(holds_degrees, columns)) else _codes_first(possible)
    best = _codes_first([each for each in readings if each.support == most])
    if any(each.shares_texts or each.is_key for each in best):
        return best
    # Numbers that are alike count for little beside two columns of text.
    return best + [each for each in possible if not any(column.is_numeric for column in each.pairs[0])]


def _codes_first(readings: list[Reading]) -> list[Reading]:
    """Return the candidates whose two columns hold codes of one form, such as airports', or else all."""
    coded = [
        each for each in readings if any(all(c.mostly_matches(code) for c in each.pairs[0]) for code in CODES)
    ]
    return coded or readings


def _may_be_labels(column: Column) -> bool:
    is_id = column.is_whole and column.numbers.min() >= 0
    return (is_id or not column.is_numeric) and MIN_PLACES <= len(column.distinct) <= len(column.texts) / 2


def _labels_of(pair: Pair, places: PlaceColumns) -> list[Pair]:
    """Return the other column pairs that map one to one to this pair, such as station names for its ids."""
    rest = [column for column in places.columns if column not in pair]
    origins, destinations = ([c for c in rest if places.are_equivalent((c, c), (end, end))] for end in pair)
    others = [(a, b) for a in origins for b in destinations if a is not b and a.is_numeric == b.is_numeric]
    return sorted(others, key=lambda other: (not _share_labels(other), other[0].position, other[1].position))


def _preference(pair: Pair) -> tuple[bool, bool, float, float]:
    """Return a sort key that prefers column pairs with shared labels, few blanks, and ids over names."""
    length = sum(np.mean([len(text) for text in column.examined]) for column in pair)
    blanks = round(sum(column.blank_share for column in pair), 1)
    return pair[0].is_numeric != pair[1].is_numeric, not _share_labels(pair), blanks, float(length)


def _by_fewest_labels(pairs: list[Pair]) -> Pair:
    sizes = [len(first.distinct) + len(second.distinct) for first, second in pairs]
    return next(pair for pair, size in zip(pairs, sizes) if size <= MORE_LABELS * min(sizes))


def may_be_ends(pair: Pair) -> bool:
    """Say whether two columns are named as the two ends, or list the same places."""
    return not any(column.holds_dates for column in pair) and (_are_named(pair) or _share_labels(pair))


@lru_cache
def _share_labels(pair: Pair) -> bool:
    """Say whether two columns list the same places. Numbers must also be used alike, and not be measures."""
    if pair[0].is_numeric != pair[1].is_numeric or (pair[0].is_numeric and any(map(_is_a_quantity, pair))):
        return False
    (first, second), shared = (column.label_shares for column in pair), _shared(pair)
    are_equal = np.equal(pair[0].texts, pair[1].texts)[pair[0].is_filled & pair[1].is_filled]
    if len(shared) < MIN_PLACES or are_equal.sum() > COPIED * len(are_equal):
        return False
    if pair[0].is_numeric:
        overlap = sum(min(first[label], second[label]) for label in shared)
        return overlap >= ALIKE and len(shared) >= SHARED * max(len(first), len(second))
    return max(covered_share(*pair), covered_share(*pair[::-1])) >= SHARED


def covered_share(column: Column, other: Column) -> float:
    """Return the share of a column's rows whose label the other column has too."""
    return sum(column.label_shares[label] for label in _shared((column, other)))


def _shared(pair: Pair) -> set[str]:
    return pair[0].label_shares.keys() & pair[1].label_shares.keys()


def _is_a_quantity(column: Column) -> bool:
    """Say whether a numeric column looks like a measurement, with a smooth histogram, and not like ids."""
    frequencies = np.sqrt(np.unique(column.numbers, return_counts=True)[1])
    if len(frequencies) > len(column.texts) / MIN_PLACES or _is_named_as_measure(column):
        return True
    deviations = frequencies - frequencies.mean()
    is_uneven = deviations.var() > 1  # four times what chance gives
    return bool(is_uneven and deviations[1:] @ deviations[:-1] > SMOOTH * deviations @ deviations)


def _is_named_as_measure(column: Column) -> bool:
    is_amount = column.is_named(words.COUNT) and not column.is_named(words.IDENTIFIER)
    return column.is_numeric and (is_amount or column.is_named(words.MEASURE))


def _direction(column: Column) -> int:
    """Return a number > 0 if the column's name suggests an origin, < 0 for a destination, and else 0."""
    side = column.is_named(words.ORIGIN) - column.is_named(words.DESTINATION)
    return side * (1 + column.is_named(words.SURE_END))


def _are_named(pair: Pair) -> bool:
    """Say whether the two columns are named as an origin and a destination, such as from_id and to_id."""
    first, second = pair
    if _direction(first) * _direction(second) >= 0 or any(map(_is_named_as_measure, pair)):
        return False
    stems = {re.sub(f"{words.ORIGIN}|{words.DESTINATION}", "", column.words).strip() for column in pair}
    is_text = not (first.is_numeric or second.is_numeric)
    return is_text or len(stems) == 1 or bool(_shared(pair))

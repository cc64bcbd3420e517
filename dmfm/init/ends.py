"""Guessing the origin and destination columns: two that share labels, or two pairs of coordinates."""

import re
from dataclasses import dataclass, field
from itertools import combinations, permutations

import numpy as np

from dmfm.init import vocabulary as words
from dmfm.init.column import Column

SHARED = 0.6  # the share of their labels that two unnamed columns must have in common
MIN_PLACES = 3  # two yes/no columns would also share their labels
MOSTLY_BLANK = 0.5
GRIDS = (250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)  # metres
# The grid is chosen so that this many squares hold this share of the points.
BUSY_SQUARES, BUSY_SHARE = 30, 0.9
METRES_A_DEGREE = 111_320

Pair = tuple[Column, Column]


@dataclass(frozen=True)
class EndsGuess:
    origin: list[Column]  # one column, a longitude and a latitude, or none if it cannot tell
    destination: list[Column]
    candidates: tuple[list[Column], list[Column]]
    is_directed: bool = True  # whether the names say which end is which
    grid: int | None = None
    names: list[Pair] = field(default_factory=list)  # columns of ids, each with its column of names


def guess_ends(columns: list[Column]) -> EndsGuess:
    labels = [column for column in columns if _may_be_places(column)]
    pairs = permutations(labels, 2)
    named = [(a, b) for a, b in pairs if a.is_named(words.ORIGIN) and b.is_named(words.DESTINATION)]
    named = sorted((pair for pair in named if _are_alike(*pair)), key=lambda pair: -_pair_score(*pair))
    points = _points(columns)
    if named and not (points and _is_mostly_blank(named[0][0])):
        return _from_pairs(named, is_directed=True)
    if points:
        return points
    unnamed = [pair for pair in combinations(labels, 2) if _share_labels(*pair)]
    unnamed.sort(key=lambda pair: -_pair_score(*pair))
    if unnamed and not _is_ambiguous(unnamed):
        return _from_pairs(unnamed, is_directed=False)
    return EndsGuess([], [], (labels, labels))


def _may_be_places(column: Column) -> bool:
    is_amount = column.is_numeric and column.is_named(words.COUNT) and not column.is_named(words.IDENTIFIER)
    is_measure = column.is_named(f"{words.MEASURE}|{words.LONGITUDE}|{words.LATITUDE}") and (
        column.is_numeric or column.holds_clocks or len(column.words) > 1
    )
    return bool(column.examined) and not (is_amount or is_measure or column.name.startswith("{"))


def _is_mostly_blank(column: Column) -> bool:
    return column.texts.count("") > MOSTLY_BLANK * len(column.texts)


def _overlap(a: Column, b: Column) -> float:
    return len(a.labels & b.labels) / (len(a.labels | b.labels) or 1)


def _have_parallel_names(a: Column, b: Column) -> bool:
    """Return whether the names differ only in the word for origin or destination, or in a number."""
    end_words = rf"{words.ORIGIN}|{words.DESTINATION}|\d|\b[ab]$"
    stems = [re.sub(end_words, "", column.words).strip() for column in (a, b)]
    return stems[0] == stems[1] and not a.name.isdigit()


def _are_alike(a: Column, b: Column) -> bool:
    return _have_parallel_names(a, b) or _overlap(a, b) > 0 or not (a.is_numeric or b.is_numeric)


def _share_labels(a: Column, b: Column) -> bool:
    """Return whether two columns seem to list the same places. Small numbers can overlap by chance."""
    if max(len(a.labels), len(b.labels)) < MIN_PLACES or a.texts == b.texts:
        return False
    if a.is_numeric and not _have_parallel_names(a, b):
        return b.position == a.position + 1 and _overlap(a, b) >= SHARED
    # Compare with the smaller set, since the first rows of a sorted table may have few origins.
    return len(a.labels & b.labels) >= SHARED * min(len(a.labels), len(b.labels))


def _pair_score(a: Column, b: Column) -> float:
    names = _name_score(a) + _name_score(b)
    return names + 2 * _overlap(a, b) + 2 * _have_parallel_names(a, b) + (not a.is_numeric) / 2


def _name_score(column: Column) -> int:
    return 2 * (column.is_named(words.PLACE) or " " not in column.words) + column.is_named(words.IDENTIFIER)


def _is_ambiguous(pairs: list[Pair]) -> bool:
    """Return whether a pair that gives a different number of routes scores nearly as well as the first."""
    routes = [len(set(zip(a.texts, b.texts))) for a, b in pairs]
    threshold = _pair_score(*pairs[0]) - 0.25
    return any(_pair_score(*pair) > threshold and count != routes[0] for pair, count in zip(pairs, routes))


def _from_pairs(pairs: list[Pair], is_directed: bool) -> EndsGuess:
    origins, destinations = (list(dict.fromkeys(side)) for side in zip(*pairs))
    names = [
        (side[0], other)
        for side in (destinations, origins)
        for other in [c for c in side[1:] if c.is_named(words.NAME) and _is_one_to_one(side[0], c)][:1]
    ]
    return EndsGuess(origins[:1], destinations[:1], (origins, destinations), is_directed, names=names)


def _is_one_to_one(ids: Column, names: Column) -> bool:
    """Return whether nearly every id has its own name."""
    return 0.8 * len(set(zip(ids.texts, names.texts))) <= min(len(ids.distinct), len(names.distinct))


def _coordinates(columns: list[Column], name: str, limit: int) -> list[Column]:
    """Return the columns of degrees that match `name`, the origin's first and the destination's last."""
    found = [c for c in columns if c.is_named(name) and c.is_numeric and np.median(abs(c.numbers)) <= limit]
    return sorted(found, key=lambda c: c.is_named(words.DESTINATION) - c.is_named(words.ORIGIN))


def _points(columns: list[Column]) -> EndsGuess | None:
    longitudes = _coordinates(columns, words.LONGITUDE, 180)
    latitudes = _coordinates(columns, words.LATITUDE, 90)
    if len(longitudes) < 2 or len(latitudes) < 2:
        return None
    origin, destination = [longitudes[0], latitudes[0]], [longitudes[-1], latitudes[-1]]
    return EndsGuess(origin, destination, ([], []), longitudes[0].is_named(words.ORIGIN), _grid(*origin))


def _grid(longitude: Column, latitude: Column) -> int:
    """Return the smallest square size, in metres, at which a few squares hold most of the points."""
    pairs = zip(longitude.texts, latitude.texts)
    rows = [row for row in pairs if all(re.fullmatch(r"-?\d+[.,]\d+", text) for text in row)]
    points = np.array([[float(text.replace(",", ".")) for text in row] for row in rows]).reshape(-1, 2)
    metres = METRES_A_DEGREE * points * [np.cos(np.radians(np.median(latitude.numbers))), 1]
    for size in GRIDS:
        counts = np.sort(np.unique(metres // size, axis=0, return_counts=True)[1])
        if counts[-BUSY_SQUARES:].sum() >= BUSY_SHARE * counts.sum():
            break
    return size

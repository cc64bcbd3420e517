"""Guess a table's time, origin, destination and count columns from their names and first rows."""

import re
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

from dmfm.proposal.column import Column, words
from dmfm.reading import values

Sample = dict[str, list[str]]  # each column's first values, as text

ORIGIN = (
    r"\b(orig\w*|from\w*|start\w*|pick ?up\w*|pu|pulocation|"
    r"source|src|entry|dep|depart\w*|board\w*|begin\w*|rental|von|fra)\b|^o\b|\bo$"
)
DESTINATION = (
    r"\b(dest\w*|to|tostation|end\w*|drop ?off\w*|do|dolocation|"
    r"target|dst|exit|arr|arriv\w*|alight\w*|return|ziel\w*|nach|til|stoptime)\b|^d\b|\bd$"
)
PLACE = r"station|stop|zone|location|port\b|gare|city|state|countr?y|area|region|geoid|place|kiosk"
IDENTIFIER = r"\b(id|code|no|nr|number|num)\b|id$"
MEASURE = (
    r"\b(lat|lon|lng|long|latitude|longitude|x|y|"
    r"time|date|hour|year|month|day|delay|retard|duration|distance|description)\b"
)
COUNT = (
    r"count\b|rider|trips|flow|passenger|pax|volume|nombre|number of|journeys|anzahl|antall|viajes|"
    r"^(n|num|total|value|quantity)$"
)
PLAIN_COUNT = r"^(n |num |total |trip )?(count|trips|riders|ridership|flows?|n)$"
DATE = r"date|day|month|period"
CLOCK = r"hour|time|heure|hora|stunde|zeit|^hr?$"
DURATION = r"travel|air|trip|elapsed|wait"
TRIP_ID = r"^(ride|trip|rental|journey|booking|record|order)? ?(id|uuid|number|key)$|^id \w*(viaje|trip)"
DISTINCT = 0.3  # the least share of an id column's values that differ, if rows stand several times
MIDNIGHT = ("", "00:00", "0:00")


class Choice(NamedTuple):
    candidates: list[Column]  # best first
    is_sure: bool  # whether the best may fill the role


@dataclass(frozen=True)
class Guess:
    """Candidates for each role, best first, and the roles that the best may fill."""

    candidates: dict[str, list[str]]
    chosen: dict[str, str]
    has_offsets: bool = False


def guess_columns(sample: Sample) -> Guess:
    columns = [Column(name, texts) for name, texts in sample.items()]
    times = _times(columns)
    clocks = _clocks(columns, times)
    origins, destinations = _places([column for column in columns if column not in times + clocks])
    roles = {
        "time": Choice(times, True),
        "clock": Choice(clocks, True),
        "origin": origins,
        "destination": destinations,
    }
    keys = [choice.candidates[0] for choice in roles.values() if choice.is_sure and choice.candidates]
    roles["count"] = _count(
        [column for column in columns if column not in keys + times], keys, _is_binned(times)
    )
    roles["id"] = Choice(_trip_ids([column for column in columns if column not in keys]), False)
    return Guess(
        candidates={role: [column.name for column in choice.candidates] for role, choice in roles.items()},
        chosen={role: found[0].name for role, (found, is_sure) in roles.items() if is_sure and found},
        has_offsets=bool(times) and _has_offsets(times[0]),
    )


def _departure_first(column: Column) -> int:
    return column.is_named(DESTINATION) - column.is_named(ORIGIN)


def _times(columns: list[Column]) -> list[Column]:
    """Plain digits are a date only under a date's name."""
    dates = [c for c in columns if (c.is_named(DATE) or not c.mostly(str.isdigit)) and c.holds_dates]
    return sorted(dates, key=_departure_first)


def _clocks(columns: list[Column], times: list[Column]) -> list[Column]:
    if times and any(part.clock not in MIDNIGHT for part in times[0].time_parts):
        return []
    named = [c for c in columns if c not in times and c.is_named(CLOCK) and not c.is_named(DURATION)]
    return sorted((column for column in named if column.holds_clocks), key=_departure_first)


def _places(columns: list[Column]) -> tuple[Choice, Choice]:
    labels = [column for column in columns if not column.is_named(MEASURE)]
    pairs = [(a, b) for a, b in permutations(labels, 2) if a.is_named(ORIGIN) and b.is_named(DESTINATION)]
    if not pairs:
        return Choice(labels, False), Choice(labels, False)
    pairs.sort(key=lambda pair: _likeness(*pair), reverse=True)
    origins, destinations = (list({column.name: column for column in side}.values()) for side in zip(*pairs))
    return Choice(origins, True), Choice(destinations, True)


def _likeness(origin: Column, destination: Column) -> float:
    """How much two columns look like the two ends of a trip."""
    shared = len(origin.labels & destination.labels) / (len(origin.labels | destination.labels) or 1)
    return _name_score(origin) + _name_score(destination) + 2 * shared


def _name_score(column: Column) -> int:
    is_place = column.is_named(PLACE) or " " not in words(column.name)
    return 2 * is_place + column.is_named(IDENTIFIER) - 2 * column.is_named(COUNT)


def _is_binned(times: list[Column]) -> bool:
    """Rows stamped to the minute are single trips, whose passenger_count is not a number of trips."""
    clocks = [part.clock for part in times[0].time_parts] if times else []
    return all(re.fullmatch(r"|.*[05]|\d+\s*[ap].*", clock, re.IGNORECASE) for clock in clocks)


def _count(columns: list[Column], keys: list[Column], is_binned: bool) -> Choice:
    numbers = [c for c in columns if c.mostly(values.parse_number) and not c.is_named(MEASURE)]
    amounts = [c for c in numbers if c.is_named(COUNT) or not c.is_named(IDENTIFIER)]
    if named := [column for column in amounts if column.is_named(COUNT if is_binned else PLAIN_COUNT)]:
        return Choice(sorted(named, key=lambda column: not column.is_named(PLAIN_COUNT)), True)
    if not is_binned:
        return Choice([], False)
    cells = list(zip(*(key.texts for key in keys)))
    return Choice(amounts, len(amounts) == 1 and len(set(cells)) == len(cells))


def _has_offsets(time: Column) -> bool:
    return any(re.search(r"[+-]\d\d|z|utc", part.suffix, re.IGNORECASE) for part in time.time_parts)


def _trip_ids(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.is_named(TRIP_ID) and len(set(c.texts)) >= DISTINCT * len(c.texts)]

"""Guess a table's time, origin, destination and count columns from their names and first rows."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import pyarrow as pa
import pyarrow.compute as pc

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


@dataclass(frozen=True)
class Guess:
    """Candidates for each role, best first, and the roles that the best may fill."""

    candidates: dict[str, list[str]]
    chosen: dict[str, str]
    has_offsets: bool = False


def words(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])(?<!\bP)(?<!\bD)", " ", plain)
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()


def guess_columns(sample: Sample) -> Guess:
    filled = {name: [text for text in texts if text] for name, texts in sample.items()}

    def has(pattern: str, name: str) -> bool:
        return bool(re.search(pattern, words(name)))

    def mostly(name: str, test: Callable[[str], object]) -> bool:
        return sum(bool(test(text)) for text in filled[name][:500]) > 0.8 * len(filled[name][:500])

    def is_date(name: str) -> bool:
        named = not mostly(name, str.isdigit) or has("date|day|month|period", name)
        return named and mostly(name, lambda text: values.parse_date(_split(text)["date"]))

    def is_clock(name: str) -> bool:
        readable = [minutes is not None for minutes, _ in values.parse_clocks(filled[name][:500])]
        named = has(r"hour|time|heure|hora|stunde|zeit|^hr?$", name) and not has(
            "travel|air|trip|elapsed|wait", name
        )
        return named and sum(readable) > 0.8 * len(readable)

    def earliest_first(name: str) -> int:
        return has(DESTINATION, name) - has(ORIGIN, name)

    times = sorted(filter(is_date, sample), key=earliest_first)
    parts = [_split(text) for text in filled[times[0]][:500]] if times else []
    date_only = all(part["clock"] in ("", "00:00", "0:00") for part in parts)
    clocks = sorted((n for n in sample if date_only and n not in times and is_clock(n)), key=earliest_first)
    labels = [name for name in sample if name not in times + clocks and not has(MEASURE, name)]
    numeric = [name for name in sample if mostly(name, values.parse_number)]
    sets = {name: set(values.clean_labels(set(filled[name]))) for name in labels}

    def overlap(pair: tuple[str, str]) -> float:
        return len(sets[pair[0]] & sets[pair[1]]) / (len(sets[pair[0]] | sets[pair[1]]) or 1)

    def likeness(pair: tuple[str, str]) -> float:
        named = sum(
            2 * (has(PLACE, n) or " " not in words(n)) + has(IDENTIFIER, n) - 2 * has(COUNT, n) for n in pair
        )
        return named + 2 * overlap(pair)

    pairs = [p for p in permutations(labels, 2) if has(ORIGIN, p[0]) and has(DESTINATION, p[1])]
    pairs.sort(key=likeness, reverse=True)
    candidates = {"time": times, "clock": clocks}
    for side, role in enumerate(("origin", "destination")):
        candidates[role] = list(dict.fromkeys(pair[side] for pair in pairs)) or labels
    chosen = {
        role: names[0] for role, names in candidates.items() if names and (pairs or role in ("time", "clock"))
    }

    # Rows stamped to the minute are single trips, whose passenger_count is not a number of trips.
    binned = all(re.fullmatch(r"|.*[05]|\d+\s*[ap].*", part["clock"], re.IGNORECASE) for part in parts)
    amounts = [n for n in numeric if n not in [*chosen.values(), *times] and not has(MEASURE, n)]
    amounts = [n for n in amounts if has(COUNT, n) or not has(IDENTIFIER, n)]
    named = [name for name in amounts if has(COUNT if binned else PLAIN_COUNT, name)]
    keys = list(zip(*(sample[name] for name in chosen.values())))
    one_row_a_cell = binned and len(set(keys)) == len(keys)
    candidates["count"] = sorted(named, key=lambda n: not has(PLAIN_COUNT, n)) or (amounts if binned else [])
    if named or (one_row_a_cell and len(amounts) == 1):
        chosen["count"] = candidates["count"][0]
    has_offsets = any(re.search(r"[+-]\d\d|z|utc", part["suffix"], re.IGNORECASE) for part in parts)
    return Guess(candidates, chosen, has_offsets)


def _split(text: str) -> dict[str, str]:
    return pc.extract_regex(pa.scalar(text), values.TIME_PATTERN).as_py()

"""How a sample's columns depend on one another. Each test counts pairs of rows, so a sample is enough.

Two rows "agree" in some columns if they have the same values there. In a table of counts, no two rows agree
in the whole key, although chance would make many. In a file of trips, they agree as often as chance has it.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmfm.init.column import Column

DETERMINED = 0.9  # the share of the pairs that agree in one column which must agree in the other too
LEAST_PAIRS = 5  # below which nothing is known to determine anything
LEAST_EXPECTED = 10  # repeats that chance must give before their absence means anything
KEY_REPEATS = 0.2  # the share of those that a key may have, since real tables have some rows twice
STRAY_REPEATS = 0.002  # the share of the rows that a column may tell apart, and still be needless
MOST_NUMERIC, MOST_TRIED = 3, 10  # numeric columns in a key, and of which they are chosen


def combined(*codes: np.ndarray) -> np.ndarray:
    """Given arrays of integer codes, one code per row, return a code per row for their combination."""
    result = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        joint = pa.array(result * (each.max(initial=0) + 1) + each).dictionary_encode()
        result = joint.indices.to_numpy().astype(np.int64)
    return result


def agreeing_pairs(*codes: np.ndarray) -> int:
    rows = np.bincount(combined(*codes))
    return int((rows * (rows - 1) // 2).sum())


def determines(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether rows with equal codes in `first` nearly always have equal codes in `second` too."""
    pairs = agreeing_pairs(first)
    return pairs >= LEAST_PAIRS and agreeing_pairs(first, second) >= DETERMINED * pairs


def repeats_over_chance(periods: np.ndarray, series: np.ndarray) -> float:
    """Return the pairs of rows with equal period and series codes, over those expected by chance; or NaN."""
    all_pairs = max(len(periods) * (len(periods) - 1) / 2, 1)
    expected = agreeing_pairs(periods) * agreeing_pairs(series) / all_pairs
    return agreeing_pairs(periods, series) / expected if expected >= LEAST_EXPECTED else np.nan


class Key(NamedTuple):
    """The columns that, with the time, tell a table's rows apart."""

    columns: list[Column]
    series: np.ndarray  # a code for each row's values in them


def find_key(periods: np.ndarray, columns: Sequence[Column]) -> Key | None:
    """Return the columns that, with each row's period, identify a row; None if none do, as for single trips.

    The key with the fewest distinct values is chosen, since a measurement can make rows unique too.
    """
    varied = [column for column in columns if 1 < len(column.distinct) <= len(periods) / 2]
    numeric = sorted((c for c in varied if c.is_numeric), key=lambda c: (not c.is_whole, len(c.distinct)))
    texts = [column for column in varied if not column.is_numeric]
    start = combined(periods * 0, *(column.codes for column in texts))
    choices = (
        chosen for size in range(MOST_NUMERIC + 1) for chosen in combinations(numeric[:MOST_TRIED], size)
    )
    best = None
    for chosen in choices:
        if best and any(len(c.distinct) > best.series.max() for c in chosen):
            continue
        series = combined(start, *(column.codes for column in chosen))
        if (not best or series.max() < best.series.max()) and _is_key(periods, series):
            best = Key([*texts, *chosen], series)
    return _without_needless(periods, best) if best else None


def _is_key(periods: np.ndarray, series: np.ndarray) -> bool:
    return repeats_over_chance(periods, series) <= KEY_REPEATS


def _without_needless(periods: np.ndarray, key: Key) -> Key:
    """Return the key without the columns that are not needed to tell rows apart, such as names beside ids."""
    repeats = agreeing_pairs(periods, key.series)
    for column in sorted(key.columns, key=lambda column: len(column.distinct)):
        rest = [each for each in key.columns if each is not column]
        series = combined(periods * 0, *(each.codes for each in rest))
        if agreeing_pairs(periods, series) <= repeats + STRAY_REPEATS * len(periods):
            key = Key(rest, series)
    return key

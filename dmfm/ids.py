"""The `unique_id` of a route or a total, and place names shortened for display."""

import re
from collections.abc import Collection, Sequence
from itertools import count, product
from typing import Any

EVERY, POOL = "*", "other"


def of_routes(*sides: Sequence[str]) -> list[str]:
    """Return the id "origin>destination" of every route, in row-major order.

    `sides` has the labels of each axis: the origins, then the destinations. They are escaped.
    """
    return [">".join(route) for route in product(*(map(escaped, side) for side in sides))]


def of_totals(origins: Sequence[str], destinations: Sequence[str]) -> list[str]:
    """Return the ids of the totals: *>* for the network, then origin>* and *>destination."""
    starts, ends = (map(escaped, side) for side in (origins, destinations))
    return [
        f"{EVERY}>{EVERY}",
        *(f"{start}>{EVERY}" for start in starts),
        *(f"{EVERY}>{end}" for end in ends),
    ]


def pool_label(places: Collection[str]) -> str:
    """Return the label for pooled places: "other", with stars added until it is not one of `places`."""
    return next(label for stars in count() if (label := POOL + "*" * stars) not in places)


def escaped(label: str) -> str:
    """Put a backslash before any > or backslash, and before a lone *, which would mean every place."""
    return re.sub(r"([\\>]|\A\*\Z)", r"\\\1", label)


def short(label: str, most: int = 26) -> str:
    """Shorten a label by cutting out its middle, since names often differ only at their ends."""
    label = " ".join(label.split())
    if len(label) <= most:
        return label
    tail = label[-(most // 3 + 1) :].rpartition(" ")[2]
    return f"{label[: most - 2 - len(tail)].rstrip()}\u2026 {tail}"


def method_name(entry: str) -> str:
    """Return the name in the results of a method, which for "models.py:Theta" is "Theta"."""
    return entry.rpartition(":")[2]


def as_label(value: Any) -> str:
    """Return an id as a series has it, so that 7 and 7.0 are both "7". A missing one is empty."""
    text = str(value)
    if isinstance(value, str):
        return text
    return "" if text in ("None", "nan", "<NA>", "NaT") else text.removesuffix(".0")

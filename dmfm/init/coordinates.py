"""Finding the longitudes and latitudes of a trip's two ends, and a grid that suits them."""

import re

import numpy as np

from dmfm.init import vocabulary as words
from dmfm.init.column import Column

GRIDS = (250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)  # metres
# The grid is chosen so that this many squares hold this share of the points.
BUSY_SQUARES, BUSY_SHARE = 30, 0.9
METRES_A_DEGREE = 111_320


def holds_degrees(column: Column) -> bool:
    is_named = column.is_named(words.DEGREES) and not column.is_whole
    return column.is_numeric and (is_named or column.mostly_matches(r"-?1?\d?\d[.,]\d{4,}"))


def named_points(columns: list[Column]) -> tuple[list[Column], list[Column]] | None:
    """Return the [longitude, latitude] columns of the origin and of the destination, by name; or None."""
    longitudes, latitudes = _degrees(columns, words.LONGITUDE, 180), _degrees(columns, words.LATITUDE, 90)
    if len(longitudes) < 2 or len(latitudes) < 2:
        return None
    return [longitudes[0], latitudes[0]], [longitudes[-1], latitudes[-1]]


def _degrees(columns: list[Column], name: str, limit: int) -> list[Column]:
    """Return the numeric columns whose names match `name` and whose size fits `limit`, the origin's first."""
    found = [c for c in columns if c.is_named(name) and c.is_numeric and np.median(abs(c.numbers)) <= limit]
    return sorted(found, key=lambda c: c.is_named(words.DESTINATION) - c.is_named(words.ORIGIN))


def grid_for(longitude: Column, latitude: Column) -> int:
    """Return the smallest grid size, in metres, at which the busiest squares hold most of these points."""
    pairs = zip(longitude.texts, latitude.texts)
    rows = [row for row in pairs if all(re.fullmatch(r"-?\d+[.,]\d+", text) for text in row)]
    points = np.array([[float(text.replace(",", ".")) for text in row] for row in rows]).reshape(-1, 2)
    metres = METRES_A_DEGREE * points * [np.cos(np.radians(np.median(latitude.numbers))), 1]
    for size in GRIDS:
        counts = np.sort(np.unique(metres // size, axis=0, return_counts=True)[1])
        if counts[-BUSY_SQUARES:].sum() >= BUSY_SHARE * counts.sum():
            break
    return size

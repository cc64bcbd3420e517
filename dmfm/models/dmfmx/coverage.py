"""Totals that stay comparable while routes open, close or go unreported.

    total = trips on the known routes / coverage

The coverage is the known routes' share of all the routes' usual sizes.
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array

SWEEPS = 4


class Totals(NamedTuple):
    values: Array  # (T, series), and zero where the coverage is
    coverage: Array


def route_sizes(y: Array) -> Array:
    """Return each route's usual count, size[i, j] in y[t, i, j] = level[t] * size[i, j], skipping NaN."""
    is_known, trips = (~np.isnan(y)).astype(float), np.nan_to_num(y)
    levels, by_period, by_route = np.ones(len(y)), trips.sum(axis=(1, 2)), trips.sum(axis=0)
    for _ in range(SWEEPS):
        sizes = by_route / (np.tensordot(levels, is_known, 1) + NEGLIGIBLE)
        levels = by_period / (np.tensordot(is_known, sizes, 2) + NEGLIGIBLE)
    return sizes * levels.sum() / max(is_known.any(axis=(1, 2)).sum(), 1) + NEGLIGIBLE


def covered_totals(y: Array, sizes: Array, axis: int | tuple[int, int]) -> Totals:
    """Sum (T, origins, destinations) counts over `axis`, scaled up for NaN routes by their usual `sizes`."""
    is_known = ~np.isnan(y)
    if is_known.all():
        sums = y.sum(axis=axis).reshape(len(y), -1)
        return Totals(sums, np.ones_like(sums))
    sums = y.sum(axis=axis, where=is_known).reshape(len(y), -1)
    coverage = ((is_known * sizes).sum(axis=axis) / sizes[None].sum(axis=axis)).reshape(len(y), -1)
    return Totals(np.divide(sums, coverage, out=np.zeros_like(sums), where=coverage > 0), coverage)

"""A large network is partitioned by origin to bound memory. Each partition has its own ensemble members."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import accumulate, count, pairwise, takewhile
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np

from dmfm.models.dmfmx.factors import FactorParameters
from dmfm.models.dmfmx.members import Members
from dmfm.models.dmfmx.tracker_fit import TrackerParameters
from dmfm.models.storage import Parts
from dmfm.runtime.parallel import in_order, one_blas_thread
from dmfm.runtime.progress import time_left
from dmfm.series.history import History

MOST_WHOLE, MOST_ROUTES = 8000, 3000  # routes in a network that is not cut, and in a partition
MOST_ORIGINS = 700  # in a partition, since its bases take the square of that

T = TypeVar("T")
Partitions = tuple[Members, ...]


def cut(shape: Sequence[int]) -> list[slice]:
    """Return the slice of origins for each partition."""
    partitions = 1 if prod(shape) <= MOST_WHOLE else min(ceil(prod(shape) / MOST_ROUTES), shape[0])
    partitions = max(partitions, ceil(shape[0] / MOST_ORIGINS))
    return [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(shape[0]), partitions)]


def origins_of(partitions: Partitions) -> list[slice]:
    """Return the slice of origins that each partition was fitted to."""
    sizes = (len(members.factors.bases[0]) for members in partitions)
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def within(history: History, origins: slice) -> History:
    return replace(history, values=history.values[:, origins], places=None)


def each(label: str, work: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """Call `work` for every partition in parallel. Each argument has one entry for each partition."""
    jobs, results = list(zip(*arguments)), []
    threads = one_blas_thread() if len(jobs) > 1 else nullcontext()
    with threads, time_left(label, len(jobs), "partitions") as advance:
        for result in in_order(lambda job: work(*job), jobs):
            results.append(result)
            advance(1)
    return results


def as_parts(partitions: Partitions) -> Parts:
    return {
        prefix + name: value
        for prefix, members in zip(_prefixes(), partitions)
        for parameters in members
        if parameters
        for name, value in parameters._asdict().items()
    }


def from_parts(parts: Parts) -> Partitions:
    """Rebuild the partitions of a saved fit."""
    return tuple(_members(parts, prefix) for prefix in takewhile(lambda p: p + "bases" in parts, _prefixes()))


def _members(parts: Parts, prefix: str) -> Members:
    factors, tracker = (
        {name: parts[prefix + name] for name in kind._fields if prefix + name in parts}
        for kind in (FactorParameters, TrackerParameters)
    )
    return Members(FactorParameters(**factors), TrackerParameters(**tracker) if tracker else None)


def _prefixes() -> Iterator[str]:
    """Yield the prefix of each partition's names in a saved fit, where a partition is called a strip."""
    return (f"strip{index}_" if index else "" for index in count())

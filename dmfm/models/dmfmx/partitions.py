"""A large network is partitioned by origin to bound memory. Each partition has its own ensemble members."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import accumulate, count, pairwise, takewhile
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np

from dmfm.models.dmfmx.factors import FactorParameters
from dmfm.models.dmfmx.step import Learned
from dmfm.models.dmfmx.tracker import TrackerParameters
from dmfm.models.storage import Parts
from dmfm.runtime.parallel import in_order, one_blas_thread
from dmfm.runtime.progress import time_left
from dmfm.series.history import History

MOST_WHOLE, MOST_ROUTES = 8000, 3000  # routes in a network that is not cut, and in a partition
MOST_ORIGINS = 700  # in a partition, since its bases take the square of that

T = TypeVar("T")
Partitions = tuple[Learned, ...]


def cut(shape: Sequence[int]) -> list[slice]:
    """Split a network of shape (origins, destinations) into partitions. Return their slices of origins."""
    partitions = 1 if prod(shape) <= MOST_WHOLE else min(ceil(prod(shape) / MOST_ROUTES), shape[0])
    partitions = max(partitions, ceil(shape[0] / MOST_ORIGINS))
    return [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(shape[0]), partitions)]


def origins_of(partitions: Partitions) -> list[slice]:
    """Return the slice of origins that each partition was fitted to."""
    sizes = (len(learned.factors.bases[0]) for learned in partitions)
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def within(history: History, origins: slice) -> History:
    return replace(history, values=history.values[:, origins], places=None)


def each(label: str, work: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
    """Return `list(map(work, *arguments))`, running the partitions on threads. `label` names the task."""
    jobs, results = list(zip(*arguments)), []
    threads = one_blas_thread() if len(jobs) > 1 else nullcontext()
    with threads, time_left(label, len(jobs), "partitions") as advance:
        for result in in_order(lambda job: work(*job), jobs):
            results.append(result)
            advance(1)
    return results


def as_parts(partitions: Partitions) -> Parts:
    """Flatten the parameters of all the partitions into one dictionary of named values, for `save_fit`."""
    parts: dict[str, Any] = {"members": tuple(partitions[0].by_member)}
    for prefix, (factors, tracker, by_member) in zip(_prefixes(), partitions):
        own = {
            f"{member}/{name}": array
            for member, arrays in by_member.items()
            for name, array in arrays.items()
        }
        named = factors._asdict() | (tracker._asdict() if tracker else {}) | own
        parts |= {prefix + name: value for name, value in named.items()}
    return parts


def from_parts(parts: Parts) -> Partitions:
    """Rebuild the partitions of a saved fit."""
    return tuple(_learned(parts, prefix) for prefix in takewhile(lambda p: p + "bases" in parts, _prefixes()))


def _learned(parts: Parts, prefix: str) -> Learned:
    factors, tracker = (
        {name: parts[prefix + name] for name in kind._fields if prefix + name in parts}
        for kind in (FactorParameters, TrackerParameters)
    )
    by_member = {
        member: {
            name.partition("/")[2]: parts[name] for name in parts if name.startswith(f"{prefix}{member}/")
        }
        for member in parts["members"]
    }
    return Learned(FactorParameters(**factors), TrackerParameters(**tracker) if tracker else None, by_member)


def _prefixes() -> Iterator[str]:
    """Yield the prefix of each partition's names in a saved fit, where a partition is called a strip."""
    return (f"strip{index}_" if index else "" for index in count())

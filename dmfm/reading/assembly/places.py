"""Choosing the origins and destinations, from the training span alone."""

import re
from collections import Counter
from collections.abc import Iterable

from dmfm.study.keys import SeriesSettings


def natural(labels: Iterable[str]) -> list[str]:
    """Sorted with 9 before 10."""
    return sorted(
        labels, key=lambda label: (re.sub(r"\d+", lambda number: number[0].zfill(20), label), label)
    )


def choose_places(
    settings: SeriesSettings, leaving: Counter[str], arriving: Counter[str]
) -> tuple[list[str], list[str]]:
    """`leaving` and `arriving` hold every label, with its traffic in the training span (perhaps none)."""
    if settings.places:
        return list(settings.places), list(settings.places)
    tops = settings.top if isinstance(settings.top, tuple) else (settings.top, settings.top)
    if not isinstance(settings.top, tuple) and is_one_network(leaving, arriving):
        leaving = arriving = Counter(
            {label: leaving[label] + arriving[label] for label in {*leaving, *arriving}}
        )
    origins, destinations = (
        list(listed or _busiest(traffic, top))
        for listed, traffic, top in zip((settings.origins, settings.destinations), (leaving, arriving), tops)
    )
    return origins, destinations


def is_one_network(leaving: Counter[str], arriving: Counter[str]) -> bool:
    """Whether most trips start where others end and the reverse, unlike flights out of one city."""
    return all(
        2 * sum(amount for label, amount in side.items() if other[label]) >= side.total()
        for side, other in ((leaving, arriving), (arriving, leaving))
    )


def _busiest(traffic: Counter[str], top: int | None) -> list[str]:
    if top is None:
        return natural(traffic)
    # A place first seen in the test span must not fill a spare seat.
    return natural(sorted(natural(+traffic), key=lambda label: -traffic[label])[:top])

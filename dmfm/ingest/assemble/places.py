"""Choosing the series' origins and destinations. The busiest are ranked on the training span alone."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from dmfm import ids
from dmfm.errors import some
from dmfm.ingest.assemble.network import Network
from dmfm.study.keys import SeriesSettings


class Places(NamedTuple):
    origins: list[str]
    destinations: list[str]
    pool: str | None = None  # the place that stands for all the others
    has_pool: tuple[bool, bool] = (False, False)  # among the origins, and among the destinations

    @property
    def named(self) -> list[str]:
        return list(dict.fromkeys(self.origins + self.destinations))

    @property
    def axes(self) -> list[list[str]]:
        """Return [origin labels, destination labels], each ending with the pooled "other" place if any."""
        sides = zip((self.origins, self.destinations), self.has_pool)
        return [[*places, self.pool] if self.pool and has_pool else places for places, has_pool in sides]


def natural(labels: Iterable[str]) -> list[str]:
    """Sort labels so that numbers in them compare by value: 9 before 10."""
    return sorted(labels, key=lambda label: (re.sub(r"\d+", lambda match: match[0].zfill(20), label), label))


def choose_places(settings: SeriesSettings, network: Network) -> Places:
    origins, destinations = _named_places(settings, network)
    leaves_out = bool(network.origins - set(origins)), bool(network.destinations - set(destinations))
    if not (settings.other and any(leaves_out)):
        return Places(origins, destinations)
    pool = ids.pool_label(origins + destinations)
    return Places(origins, destinations, pool, (True, True) if origins == destinations else leaves_out)


def _named_places(settings: SeriesSettings, network: Network) -> tuple[list[str], list[str]]:
    if settings.places:
        return (listed := _listed(settings.places, network)), list(listed)
    leaving, arriving = (
        Counter({place: totals[network.index[place]] for place in places})
        for places, totals in zip((network.origins, network.destinations), network.traffic.training)
    )
    tops = settings.top if isinstance(settings.top, tuple) else (settings.top, settings.top)
    if not isinstance(settings.top, tuple) and is_one_network(leaving, arriving):
        leaving = arriving = Counter({place: leaving[place] + arriving[place] for place in network.places})
    origins, destinations = (
        _listed(listed, network) if listed else _busiest(totals, top)
        for listed, totals, top in zip((settings.origins, settings.destinations), (leaving, arriving), tops)
    )
    return origins, destinations


def _listed(labels: Iterable[str], network: Network) -> list[str]:
    return list(dict.fromkeys(network.spellings.name(label) or "" for label in labels))


def is_one_network(leaving: Counter[str], arriving: Counter[str]) -> bool:
    """Say whether origins and destinations are mostly the same places, given each one's trips out and in."""
    return all(
        2 * sum(amount for label, amount in side.items() if other[label]) >= side.total()
        for side, other in ((leaving, arriving), (arriving, leaving))
    )


def _busiest(traffic: Counter[str], top: int | None) -> list[str]:
    if top is None:
        return natural(traffic)
    # Unary plus drops the places with no trips, so that none is chosen for its trips in the test span.
    return natural(sorted(natural(+traffic), key=lambda label: -traffic[label])[:top])


def describe_absent(places: Places, network: Network) -> str:
    """Return a message naming the places that the study lists and no row has, or "" if there are none."""
    absent = [place for place in places.named if place not in network.index] + network.spellings.unused
    return f"no rows name the places {some(absent)}; the files have {some(network.places)}" if absent else ""

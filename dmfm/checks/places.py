"""Checks on the places: absent, misspelt, or renamed ones, and totals that pass for places."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.checks.totals import counts_by_place, proven_totals
from dmfm.errors import some
from dmfm.ingest.assemble.places import describe_absent
from dmfm.ingest.assemble.series import Assembly
from dmfm.study.files import toml_line
from dmfm.time.periods import DAILY

MOST_SHOWN = 30  # groups of similar names

BUSIEST = 2  # the places on each side that are always examined for being totals

SILENT_ROWS = 20  # a place has stopped if it would usually have had this many rows since its last
CHANGEOVER = 3  # periods between one id's last row and another's first, or more for places with few rows
NOTABLE = 0.02  # the share of all the trips that renamed places must have


def absent_places(assembly: Assembly) -> Iterator[Finding]:
    if message := describe_absent(assembly.places, assembly.network):
        yield Finding(message)


def similar_places(assembly: Assembly) -> Iterator[Finding]:
    used = _used_places(assembly)
    if groups := [
        (best, rest) for best, rest in assembly.network.look_alikes.items() if used & {best, *rest}
    ]:
        more = f", and {len(groups) - MOST_SHOWN} more like these" if len(groups) > MOST_SHOWN else ""
        yield Finding(
            "some places differ only in spelling, and are kept apart. If they are the same, write in "
            f"[series]: {toml_line('merge', dict(groups[:MOST_SHOWN]))}{more}",
            places=[place for best, rest in groups for place in (best, *rest)],
        )


def total_places(assembly: Assembly) -> Iterator[Finding]:
    """Warn of places that are really sums of other places, such as "All stations", so trips count twice."""
    are_counts = assembly.activity.trips.sum() != assembly.activity.rows.sum()
    tables = (counts_by_place(assembly.network, side) for side in (0, 1) if are_counts)
    found = (proven_totals(table) for table in tables if proven_totals(table, BUSIEST))
    if totals := [place for place in dict.fromkeys(chain(*found)) if place in _used_places(assembly)]:
        yield Finding(
            f"{some(totals)} equals the sum of other places, so trips count twice. If it is a total, "
            f"write in [series]: {toml_line('exclude', totals)}",
            places=totals,
        )


def renamed_places(assembly: Assembly) -> Iterator[Finding]:
    """Warn of places whose trips stop for good just as other places' begin, as when ids are renumbered."""
    network, traffic = assembly.network, assembly.network.traffic
    length, places = len(network.timeline.times), np.array(network.places)
    lifetime = traffic.last - traffic.first + 1
    rate, weight = traffic.rows / lifetime, traffic.overall.sum(axis=0) / lifetime
    misspelt = [place for best, rest in network.look_alikes.items() for place in (best, *rest)]
    is_open = (traffic.rows >= SILENT_ROWS) & ~np.isin(places, misspelt)
    stopped = np.flatnonzero(is_open & (rate * (length - 1 - traffic.last) >= SILENT_ROWS))
    begun = np.flatnonzero(is_open & (rate * traffic.first >= SILENT_ROWS))
    if not len(stopped) or not len(begun):
        return
    slack = CHANGEOVER * np.maximum(1, 1 / np.maximum(rate, 1 / length))

    def changes_near(period: int) -> tuple[np.ndarray, np.ndarray]:
        old = stopped[np.abs(traffic.last[stopped] - period) <= slack[stopped]]
        new = begun[np.abs(traffic.first[begun] - period - 1) <= slack[begun]]
        return np.setdiff1d(old, new), np.setdiff1d(new, old)

    def size(change: tuple[np.ndarray, np.ndarray]) -> float:
        return min(weight[side].sum() for side in change)

    old, new = largest = max(map(changes_near, np.unique(traffic.last[stopped])), key=size)
    ended, started = places[old].tolist(), places[new].tolist()
    is_notable = size(largest) >= NOTABLE * traffic.overall.sum() / length
    if ended and started and is_notable and _used_places(assembly) & {*ended, *started}:
        (day,) = DAILY.labels(traffic.last_bucket[old].max(keepdims=True))
        example = toml_line("merge", {started[0]: ended[:1]})
        yield Finding(
            f"the places {some(ended)} stop on {day}, and {some(started)} begin. If the ids were changed, "
            f"pair each new one with its old one in [series], in the form {example}",
            periods=[day, day],
            places=ended + started,
        )


def _used_places(assembly: Assembly) -> set[str]:
    """Return the places whose trips are in the panel, under their own name or pooled."""
    return set(assembly.network.places if assembly.places.pool else assembly.places.named)

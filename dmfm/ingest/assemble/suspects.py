"""Places that are probably not what they seem. Each gets a warning that shows the key to write."""

import re
from dataclasses import dataclass

import numpy as np

from dmfm.errors import some
from dmfm.ingest.assemble.labels import look_alikes
from dmfm.ingest.assemble.network import Network, Traffic
from dmfm.sql import query
from dmfm.study.files import toml_line
from dmfm.time.periods import DAILY

TOTAL_NAME = re.compile(
    r"(?i)\b(totale?s?|all|sum|gesamt|summe|insgesamt|tous|todos|world)\b|^_?t$|[合总総][计計]"
)
HALF = (0.45, 0.55)  # the share of an axis that its total holds
NAMED_TOTAL_FROM = 0.4  # a total may leave some places out, or take in some that the file suppresses
MISMATCH = 0.02  # of a total, from rounding
SILENT_ROWS = 20  # a place has stopped if it would have had this many rows since
CHANGEOVER = 3  # periods, or usual gaps between a place's rows if those are longer
NOTABLE = 0.02  # the share of all the traffic that the places which stop must have had
MOST_SHOWN = 30


@dataclass(frozen=True)
class Suspects:
    merge: dict[str, list[str]]  # places that look alike
    exclude: list[str]  # totals
    warnings: list[str]


def find_suspects(network: Network, traffic: Traffic, chosen: set[str]) -> Suspects:
    """Among the chosen places, and those that may be other names for them."""
    alike = look_alikes(dict(zip(network.places, traffic.overall.sum(axis=0))))
    totals = [place for place in _totals(network, traffic) if place in chosen]
    warnings = _changeover(
        network, traffic, chosen, {*alike, *(o for others in alike.values() for o in others)}
    )
    if relevant := [(best, others) for best, others in alike.items() if chosen & {best, *others}]:
        more = f", and {len(relevant) - MOST_SHOWN} more like these" if len(relevant) > MOST_SHOWN else ""
        warnings.append(
            "some places differ only in spelling, and are kept apart. If they are the same, write in "
            f"[series]: {toml_line('merge', dict(relevant[:MOST_SHOWN]))}{more}"
        )
    if totals:
        warnings.append(
            f"{some(totals)} equals the sum of the other places, so trips count twice. If it is a total, "
            f"write in [series]: {toml_line('exclude', totals)}"
        )
    return Suspects(alike, totals, warnings)


def _totals(network: Network, traffic: Traffic) -> list[str]:
    found = []
    for side, totals in enumerate(traffic.overall):
        if np.count_nonzero(totals) <= 2:
            continue
        for index in np.flatnonzero(totals >= NAMED_TOTAL_FROM * totals.sum()):
            is_half = HALF[0] <= totals[index] / totals.sum() <= HALF[1]
            if TOTAL_NAME.search(network.places[index]) or (is_half and _is_sum(network, side, int(index))):
                found.append(network.places[index])
    return list(dict.fromkeys(found))


def _is_sum(network: Network, side: int, place: int) -> bool:
    """In every period, and for each place at the other end. A hub may have half the trips, but not so."""
    end, opposite = ("origin", "destination") if side == 0 else ("destination", "origin")
    sql = query("place_against_others", end=end, opposite=opposite, place=place)
    trips, compared, mismatch = network.totals(sql, ())
    return bool(compared > trips / 2 and mismatch <= MISMATCH * trips)


def _changeover(network: Network, traffic: Traffic, chosen: set[str], explained: set[str]) -> list[str]:
    """Places that stop for good just as others begin, as when ids are renumbered."""
    times, places = network.timeline.times, np.array(network.places)
    rate = traffic.rows / np.maximum(traffic.last - traffic.first + 1, 1)
    is_open = (traffic.rows >= SILENT_ROWS) & ~np.isin(places, list(explained))
    stopped = np.flatnonzero(is_open & (rate * (len(times) - 1 - traffic.last) >= SILENT_ROWS))
    begun = np.flatnonzero(is_open & (rate * traffic.first >= SILENT_ROWS))
    if not len(stopped) or not len(begun):
        return []
    slack = CHANGEOVER * np.maximum(1, 1 / np.maximum(rate, 1 / len(times)))
    weight = traffic.overall.sum(axis=0) / np.maximum(traffic.last - traffic.first + 1, 1)

    def around(period: int) -> tuple[np.ndarray, np.ndarray]:
        old = stopped[np.abs(traffic.last[stopped] - period) <= slack[stopped]]
        new = begun[np.abs(traffic.first[begun] - period - 1) <= slack[begun]]
        return np.setdiff1d(old, new), np.setdiff1d(new, old)

    old, new = max(
        map(around, np.unique(traffic.last[stopped])), key=lambda pair: min(weight[p].sum() for p in pair)
    )
    is_notable = min(weight[old].sum(), weight[new].sum()) >= NOTABLE * traffic.overall.sum() / len(times)
    if not (len(old) and len(new) and is_notable and chosen & {*places[old], *places[new]}):
        return []
    (day,) = DAILY.labels(traffic.last_bucket[old].max(keepdims=True))
    example = toml_line("merge", {str(places[new[0]]): [str(places[old[0]])]})
    return [
        f"the places {some(places[old].tolist())} stop on {day}, and {some(places[new].tolist())} begin. If "
        f"the ids were changed, pair each new one with its old one in [series], in the form {example}"
    ]

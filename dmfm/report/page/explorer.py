"""The data that explorer.js shows: every total, and the busiest routes that the page has room for."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from typing import Any
from urllib.parse import quote

import numpy as np

from dmfm import ids
from dmfm.estimation.arrays import Array, known_means
from dmfm.figures.labels import short
from dmfm.report.findings import Subject
from dmfm.report.page.published import Coming, with_totals

ROOM = 3_300_000  # characters; with the chart library and the figures, the page stays under 10 MB
LEAST_RECENT, MOST_RECENT, RECENT_HORIZONS = 60, 96, 3  # periods shown before the forecast
MATRIX_SIDE = 100  # places; more could not be clicked
TICK_LENGTH = 16
WHOLE_FROM = 1000  # larger amounts have no decimals


def recent_periods(subject: Subject, coming: Coming | None) -> int:
    wanted = np.clip(RECENT_HORIZONS * len(coming.times) if coming else 0, LEAST_RECENT, MOST_RECENT)
    return min(int(wanted), len(subject.times))


def link(subject: Subject, origin: int, destination: int) -> str:
    (route,) = ids.of_routes([subject.panel.origins[origin]], [subject.panel.destinations[destination]])
    return f"#route={quote(route, safe='')}"


def rounded(values: Array) -> list[float | None]:
    """As they are shown; None in a gap."""
    shown = np.where(np.abs(values) >= WHOLE_FROM, values.round(), values.round(2)).tolist()
    return [int(value) if value.is_integer() else None if isnan(value) else value for value in shown]


@dataclass(frozen=True, eq=False)
class Explorer:
    subject: Subject
    past: Array  # (recent periods, totals then routes)
    coming: Coming | None
    linked: list[tuple[int, int]]  # routes that the page names, which it carries however quiet

    @cached_property
    def counts(self) -> Array:
        return with_totals(self.subject.panel.values[-len(self.past) :])

    @cached_property
    def means(self) -> Array:
        """(origins, destinations), over the recent periods."""
        return known_means(self.subject.panel.values[-len(self.past) :])

    @cached_property
    def _total_keys(self) -> list[str]:
        """A place is its position from 1, and 0 stands for all."""
        origins, destinations = (range(1, size + 1) for size in self.means.shape)
        return ["0,0", *(f"{i},0" for i in origins), *(f"0,{j}" for j in destinations)]

    @cached_property
    def _busiest(self) -> np.ndarray:
        return np.argsort(-np.abs(self.means), axis=None, kind="stable")

    @cached_property
    def _series(self) -> dict[str, list[Any]]:
        series = {key: self.series_at(column) for column, key in enumerate(self._total_keys)}
        series |= dict(self._of_route(*route) for route in self.linked)
        room = ROOM - len(_compact(series))
        for route in zip(*np.unravel_index(self._busiest, self.means.shape)):
            key, own = self._of_route(*route)
            if (room := room - len(key + _compact(own))) < 0:
                break
            series[key] = own
        return series

    def _of_route(self, origin: int, destination: int) -> tuple[str, list[Any]]:
        column = len(self._total_keys) + origin * self.means.shape[1] + destination
        return f"{origin + 1},{destination + 1}", self.series_at(column)

    def series_at(self, column: int) -> list[Any]:
        """The counts, the past forecasts, then the coming forecast and each of its bounds."""
        lines = [
            self.counts[:, column],
            self.past[:, column],
            *(self.coming.values[..., column] if self.coming else ()),
        ]
        return [[] if np.isnan(line).all() else rounded(line) for line in lines]

    def limits(self) -> str:
        """What a large network's page leaves out."""
        sizes = np.abs(self.means).ravel()
        carried = len(self._series) - len(self._total_keys)
        notes = []
        if carried < len(sizes):
            share = sizes[self._busiest[:carried]].sum() / (sizes.sum() or 1)
            notes.append(
                f"This page carries all the totals and the {carried:,} busiest of the {len(sizes):,} routes, "
                f"which have about {share:.0%} of the {self.subject.study.report.unit}. "
                "forecast.csv has every route."
            )
        if max(self.means.shape) > MATRIX_SIDE:
            notes.append(f"The matrix shows the {MATRIX_SIDE} busiest places on a side.")
        return " ".join(notes)

    def as_json(self) -> str:
        """Safe inside a script element, whatever the labels are."""
        subject, panel = self.subject, self.subject.panel
        rows, columns = (
            np.sort(np.argsort(-np.abs(self.means).sum(axis=1 - side), kind="stable")[:MATRIX_SIDE])
            for side in (0, 1)
        )
        data = {
            "unit": subject.study.report.unit,
            "period": subject.period,
            "sides": [
                _side(panel.origins, subject.origins, "All origins"),
                _side(panel.destinations, subject.destinations, "All destinations"),
            ],
            "recent": self._times(subject.times[-len(self.past) :]),
            "coming": self._times(self.coming.times if self.coming else subject.times[:0]),
            "matrix": {
                "places": [(rows + 1).tolist(), (columns + 1).tolist()],
                "means": [rounded(row) for row in self.means[np.ix_(rows, columns)]],
            },
            "series": self._series,
        }
        return _compact(data).replace("<", r"\u003c")

    def _times(self, times: np.ndarray) -> dict[str, list[Any]]:
        positions = times.astype("M8[s]").astype(str) if times.dtype.kind == "M" else times
        return {"positions": positions.tolist(), "labels": self.subject.format(times)}


def _side(places: list[str], names: list[str], everywhere: str) -> list[dict[str, str]]:
    """Places that share a name are told apart by their ids."""
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({place})" for place, name in zip(places, names)]
    return [
        {"id": ids.escaped(place), "name": name, "tick": short(name, TICK_LENGTH)}
        for place, name in zip([ids.EVERY, *places], [everywhere, *names])
    ]


def _compact(data: object) -> str:
    return json.dumps(data, separators=(",", ":"))

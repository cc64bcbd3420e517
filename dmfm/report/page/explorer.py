"""The data that explorer.js shows: every total, and the busiest routes that the page has room for."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import coo_array

from dmfm import ids
from dmfm.arrays import Array, known_means
from dmfm.ids import short
from dmfm.report.content import LabelledPanel, busiest_places
from dmfm.report.page.published import ComingForecast, SeriesOrder

ROOM = 3_300_000  # characters; with the chart library and the figures, the page stays under 10 MB
MIN_RECENT, MAX_RECENT, RECENT_HORIZONS = 60, 96, 3  # periods shown before the forecast
MATRIX_SIDE = 100  # places; more could not be clicked
TICK_LENGTH = 16
BATCH_SIZE = 1000  # routes that are converted to JSON at a time
WHOLE_FROM = 1000  # larger amounts have no decimals


def recent_periods(labelled: LabelledPanel, coming: ComingForecast | None) -> int:
    wanted = np.clip(RECENT_HORIZONS * len(coming.times) if coming else 0, MIN_RECENT, MAX_RECENT)
    return min(int(wanted), len(labelled.times))


def link(labelled: LabelledPanel, origin: int, destination: int) -> str:
    (route,) = ids.of_routes([labelled.panel.origins[origin]], [labelled.panel.destinations[destination]])
    return f"#route={quote(route, safe='')}"


def rounded(values: Array) -> Array:
    """Round for display: to two decimals, or to whole numbers from 1,000 up."""
    return np.where(np.abs(values) >= WHOLE_FROM, values.round(), values.round(2))


def _as_lists(lines: Array) -> pa.Array:
    """Return each row as a JSON list, with null for a missing value. An all-missing row becomes []."""
    texts = pa.array(rounded(lines).ravel(), from_pandas=True).cast(pa.string()).fill_null("null")
    rows = pa.ListArray.from_arrays(np.arange(len(lines) + 1) * lines.shape[1], texts)
    items = pc.if_else(np.isnan(lines).all(axis=1), "", pc.binary_join(rows, ","))
    return pc.binary_join_element_wise("[", items, "]", "")


@dataclass(frozen=True, eq=False)
class Explorer:
    labelled: LabelledPanel
    order: SeriesOrder
    past: Array  # (recent periods, series)
    coming: ComingForecast | None
    linked: list[tuple[int, int]]  # routes that the page links to, included even if they are quiet

    @cached_property
    def counts(self) -> Array:
        return self.order.counts(len(self.past))

    @cached_property
    def means(self) -> Array:
        """The mean of each route over the recent periods."""
        return known_means(self.counts[:, self.order.totals :])

    @cached_property
    def _total_keys(self) -> list[str]:
        """The totals' keys, as "origin,destination". Places are numbered from 1, and 0 means all."""
        origins, destinations = (range(1, size + 1) for size in self.labelled.panel.counts.shape[1:])
        return ["0,0", *(f"{i},0" for i in origins), *(f"0,{j}" for j in destinations)]

    @cached_property
    def _busiest(self) -> np.ndarray:
        return np.argsort(-np.abs(self.means), axis=None, kind="stable")

    @cached_property
    def _series(self) -> dict[str, str]:
        """The JSON of each series by "origin,destination": all totals, then the busiest routes that fit."""
        totals, (origin, destination) = self.order.totals, self.order.routes
        series = dict(zip(self._total_keys, self._as_json(np.arange(totals))))
        linked = (np.flatnonzero((origin == i) & (destination == j)) for i, j in self.linked)
        routes = np.concatenate([*linked, self._busiest])
        room = ROOM - sum(map(len, series.values()))
        for first in range(0, len(routes), BATCH_SIZE):
            batch = routes[first : first + BATCH_SIZE]
            for route, text in zip(batch.tolist(), self._as_json(totals + batch)):
                key = f"{origin[route] + 1},{destination[route] + 1}"
                if (room := room - len(key + text)) < 0:
                    return series
                series[key] = text
        return series

    def _as_json(self, columns: np.ndarray) -> list[str]:
        """Return JSON for each series at these indices: its counts, past and coming forecasts, and bounds."""
        layers = [self.counts, self.past, *(self.coming.values if self.coming else ())]
        joined = pc.binary_join_element_wise(*(_as_lists(layer[:, columns].T) for layer in layers), ",")
        return [f"[{text}]" for text in joined.to_pylist()]

    @property
    def network(self) -> list[list[float | None]]:
        return list(json.loads(self._series[self._total_keys[0]]))

    def limits(self) -> str:
        """Return a note on what the page leaves out of a large network."""
        sizes, shape = np.abs(self.means), self.labelled.panel.counts.shape[1:]
        carried = len(self._series) - len(self._total_keys)
        notes = []
        if carried < prod(shape):
            whole = max(sizes.sum(), known_means(self.counts[:, 0]))
            share = sizes[self._busiest[:carried]].sum() / (whole or 1)
            notes.append(
                f"This page carries all the totals and the {carried:,} busiest of the {prod(shape):,} "
                f"routes, which have about {share:.0%} of the {self.labelled.study.report.unit}. "
                f"{self.labelled.routes.in_files}"
            )
        if max(shape) > MATRIX_SIDE:
            notes.append(f"The matrix shows the {MATRIX_SIDE} busiest places on a side.")
        return " ".join(notes)

    def _matrix(self) -> dict[str, Any]:
        """Return the data of the page's heat map: the busiest origins and destinations, and route means."""
        routes, shape = self.order.routes, self.labelled.panel.counts.shape[1:]
        means = coo_array((self.means, routes), shape).tocsr()
        rows, columns = busiest_places(abs(means), MATRIX_SIDE)
        places = [(rows + 1).tolist(), (columns + 1).tolist()]
        return {"places": places, "means": rounded(means[rows][:, columns].toarray()).tolist()}

    def as_json(self) -> str:
        """Return the labels, times and matrix as JSON that is safe inside a script element."""
        labelled, panel = self.labelled, self.labelled.panel
        data = {
            "unit": labelled.study.report.unit,
            "period": labelled.period,
            "sides": [
                _side(panel.origins, labelled.origins, "All origins"),
                _side(panel.destinations, labelled.destinations, "All destinations"),
            ],
            "recent": self._times(labelled.times[-len(self.past) :]),
            "coming": self._times(self.coming.times if self.coming else labelled.times[:0]),
            "matrix": self._matrix(),
            "elsewhere": self.labelled.routes.in_files,
        }
        return json.dumps(data).replace("<", r"\u003c")

    def series_as_json(self) -> str:
        """Return the counts and forecasts of every series on the page, as one JSON object."""
        return "{" + ",".join(f'"{key}":{text}' for key, text in self._series.items()) + "}"

    def _times(self, times: np.ndarray) -> dict[str, list[Any]]:
        positions = times.astype("M8[s]").astype(str) if times.dtype.kind == "M" else times
        return {"positions": positions.tolist(), "labels": self.labelled.format(times)}


def _side(places: list[str], names: list[str], everywhere: str) -> list[dict[str, str]]:
    """Return each place's id, unique name and tick label, after a total that is named `everywhere`."""
    uses = Counter(names)
    names = [name if uses[name] == 1 else f"{name} ({place})" for place, name in zip(places, names)]
    return [
        {"id": place, "name": name, "tick": short(name, TICK_LENGTH)}
        for place, name in zip([ids.EVERY, *map(ids.escaped, places)], [everywhere, *names])
    ]

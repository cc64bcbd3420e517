"""The data behind the page's charts, lists, map and matrix, as JSON.

Places are numbered from 1 in the order of a `PlaceIndex`, and 0 stands for all of them.
"""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm import ids
from dmfm.arrays import Array, Integers, flatten, known_means
from dmfm.forecast.calibration import Estimates
from dmfm.forecast.tables import ForecastTables
from dmfm.publish.issued import IssuedForecast
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import escape_formula
from dmfm.report.geography import Geography
from dmfm.report.page.display import period_names
from dmfm.report.page.past import SeriesOrder, read_past
from dmfm.series.routes import PlaceIndex, RouteList

# The numbers that the page has room for: of routes' forecasts alone, and of routes' whole charts.
FLOW_ROOM, CHART_ROOM = 450_000, 800_000
FLOWS_EACH = 10  # the busiest routes of each origin, which get room first
MIN_RECENT, MAX_RECENT, RECENT_HORIZONS = 35, 96, 3  # periods shown before the forecast
TWO_WAY = 0.6  # the share of the departures that arrivals at the same place must match
PLACE_LINES, DEPARTURES, ARRIVALS = 9, 0, 3  # the lines that a place has, and where two of them are
STATES = ("empty", "full")


def link(labelled: LabelledPanel, origin: int, destination: int) -> str:
    (route,) = ids.of_routes([labelled.panel.origins[origin]], [labelled.panel.destinations[destination]])
    return f"#route={quote(route, safe='')}"


@dataclass(frozen=True, eq=False)
class Explorer:
    """Without a forecast, the recent periods' mean stands in the lists, the map and the matrix.

    Attributes
    ----------
    backtest : the file and the method of the past forecasts that were never published
    linked : the routes that the page links to, which get a chart even if they are quiet
    """

    labelled: LabelledPanel
    forecast: ForecastTables | None
    geography: Geography | str
    stock: dict[str, dict[str, Any]]
    issued: list[IssuedForecast]
    backtest: tuple[Path, str] | None
    linked: list[tuple[int, int]]

    @cached_property
    def routes(self) -> RouteList:
        return (self.forecast.routes if self.forecast else self.labelled.routes).listed

    @cached_property
    def recent(self) -> np.ndarray:
        """The times of the periods that are shown before the forecast."""
        return self.labelled.times[-np.clip(RECENT_HORIZONS * len(self._coming), MIN_RECENT, MAX_RECENT) :]

    @cached_property
    def is_two_way(self) -> bool:
        """Whether trips come back to the places that they leave, so that a place's balance has a meaning."""
        totals = np.abs(self._place_lines[[DEPARTURES, ARRIVALS]].sum(axis=1))
        return bool(self.forecast and totals.min(axis=0).sum() >= TWO_WAY * totals[0].sum() > 0)

    @cached_property
    def network(self) -> list[list[float]]:
        """The lines of the whole network's chart."""
        return [layer[:, 0].tolist() for layer in self._layers]

    def limits(self) -> str:
        """Return a note on what the page leaves out of a large network."""
        if len(self._charted) == (routes := prod(self.labelled.panel.counts.shape[1:])):
            return ""
        return (
            f"Of the {routes:,} routes, this page has the {len(self._flowing):,} busiest, and the past "
            f"and the intervals of {len(self._charted):,}. {self.labelled.routes.in_files}"
        )

    def as_json(self) -> str:
        """Return all the data, as JSON that is safe inside a script element."""
        labelled, period, times = self.labelled, self.labelled.panel.calendar.period, self._coming
        ends = period.end(times) if period.is_intraday else times
        described = {
            "unit": labelled.study.report.unit,
            "period": labelled.period,
            "recent": list(map(str, period_names(period, self.recent, with_year=False))),
            "coming": [name._asdict() for name in period_names(period, times, with_year=False)],
            "keys": [[label.replace(" ", "T") for label in labelled.format(each)] for each in (times, ends)],
            "whole": self.forecast and [float(part.flat[0]) for part in self.forecast.whole],
            "isTwoWay": self.is_two_way,
            "places": self._places(),
            "flowEnds": self._ends(self._flowing),
            "chartEnds": self._chart_ends(),
            "elsewhere": labelled.routes.in_files,
        }
        parts = {name: json.dumps(part, separators=(",", ":")) for name, part in described.items()}
        parts = {name: text.replace("<", r"\u003c") for name, text in parts.items()}
        parts["flows"] = _as_json([self._means[:, self._flowing]])
        parts["charts"], parts["placeLines"] = _as_json(self._layers), _as_json(list(self._place_lines))
        return "{" + ",".join(f'"{name}":{text}' for name, text in parts.items()) + "}"

    @property
    def _coming(self) -> np.ndarray:
        return self.forecast.times if self.forecast else self.labelled.times[:0]

    @cached_property
    def _index(self) -> PlaceIndex:
        return PlaceIndex.of(self.labelled.panel.origins, self.labelled.panel.destinations)

    @cached_property
    def _lately(self) -> Array:
        return known_means(self.routes.apply(self.labelled.panel.counts[-len(self.recent) :]))

    @cached_property
    def _cells(self) -> Integers:
        """The position of each of the routes among the forecast's cells, some of which may be pools."""
        assert self.forecast
        layout = self.forecast.routes
        return np.flatnonzero(np.broadcast_to(layout.is_listed, len(layout.origin)))

    @cached_property
    def _means(self) -> Array:
        return flatten(self.forecast.by_route.mean)[:, self._cells] if self.forecast else self._lately[None]

    @cached_property
    def _flowing(self) -> Integers:
        """The routes whose forecasts the page has: each origin's busiest, and then the network's."""
        sizes, origin = np.abs(self._means).sum(axis=0), self.routes.origin
        rank = np.empty(len(sizes), int)
        rank[np.lexsort((-sizes, origin))] = np.arange(len(sizes)) - np.searchsorted(origin, origin)
        return np.lexsort((-sizes, rank >= FLOWS_EACH))[: FLOW_ROOM // len(self._means)]

    @cached_property
    def _charted(self) -> Integers:
        """The routes that get a chart: the busiest, lately or in the forecast."""
        sizes = np.maximum(np.abs(self._means).mean(axis=0), np.abs(self._lately))
        for origin, destination in self.linked:
            sizes[(self.routes.origin == origin) & (self.routes.destination == destination)] = np.inf
        numbers = 2 * len(self.recent) + 5 * len(self._coming)
        return np.argsort(-sizes, kind="stable")[: CHART_ROOM // numbers]

    @cached_property
    def _layers(self) -> list[Array]:
        """The (periods, totals then charted routes) counts and past forecasts, then any means and bounds."""
        order = SeriesOrder(self.labelled.panel, RouteList(*(end[self._charted] for end in self.routes)))
        past = [
            order.counts(len(self.recent)),
            read_past(order, len(self.recent), self.backtest, self.issued),
        ]
        if not self.forecast:
            return past
        totals, routes = _lines(self.forecast.totals), _lines(self.forecast.by_route)
        cells = self._cells[self._charted]
        return past + [np.hstack([total, flatten(route)[:, cells]]) for total, route in zip(totals, routes)]

    @cached_property
    def _place_lines(self) -> Array:
        """The (9, steps, places) departures, arrivals and balances, each followed by its 80% bounds."""
        if self.forecast:
            lines = np.array(_lines(self.forecast.places)[:3])
            return np.concatenate(np.moveaxis(lines, -1, 0))
        lately = np.split(known_means(self._layers[0])[None, 1:], np.cumsum([*map(len, self._index[1:])]), 1)
        lines = np.full((PLACE_LINES, 1, len(self._index.labels)), np.nan)
        lines[[DEPARTURES, ARRIVALS]] = self._index.by_place(*lately[:2])
        return lines

    def _ends(self, routes: Integers) -> list[list[int]]:
        sides = self._index.origins, self._index.destinations
        return [(1 + side[end[routes]]).tolist() for side, end in zip(sides, self.routes)]

    def _chart_ends(self) -> list[list[int]]:
        origins, destinations = ((1 + side).tolist() for side in self._index[1:])
        starts, ends = self._ends(self._charted)
        return [
            [0, *origins, *[0] * len(destinations), *starts],
            [0, *[0] * len(origins), *destinations, *ends],
        ]

    def _places(self) -> list[dict[str, Any]]:
        labels, centres = self._index.labels, getattr(self.geography, "centres", {})
        names = [self.labelled.names.get(place, place) for place in labels]
        uses = Counter(names)
        return [
            {
                "id": place,
                "key": ids.escaped(place),
                "name": name if uses[name] == 1 else f"{name} ({place})",
                "at": centres[place].round(2).tolist() if place in centres else None,
                "stock": self._stock_of(place),
            }
            for place, name in zip(labels, names)
        ]

    def _stock_of(self, place: str) -> dict[str, Any] | None:
        """Return a place's docks, and for each state its chance and the step by whose end it is likely."""
        if not self.forecast or not (row := self.stock.get(escape_formula(place))):
            return None
        ends = self.labelled.panel.calendar.period.end(self.forecast.times)
        stock = {name: row[name] for name in ("capacity", "count", "target")}
        for state in STATES:
            step = int(np.searchsorted(ends, np.datetime64(by))) if (by := row[f"{state}_by"]) else None
            stock[state] = {"chance": row[f"{state}_chance"], "step": step}
        return stock


def _lines(estimates: Estimates) -> list[Array]:
    """Return the means, and then the lower and upper bounds at each level."""
    return [estimates.mean, *(bound for pair in zip(estimates.lower, estimates.upper) for bound in pair)]


def _as_json(layers: list[Array]) -> str:
    """Return (periods, series) layers as a list for each series, of a list for each layer."""
    series = pc.binary_join_element_wise(*(_as_lists(layer.T) for layer in layers), ",")
    return "[" + ",".join(f"[{text}]" for text in series.to_pylist()) + "]"


def _as_lists(lines: Array) -> pa.Array:
    """Return each row as a JSON list, with null for a missing value. An all-missing row becomes []."""
    rounded = np.where(np.abs(lines) >= 1, lines.round(2), lines.round(3))
    texts = pa.array(rounded.ravel(), from_pandas=True).cast(pa.string()).fill_null("null")
    rows = pa.ListArray.from_arrays(np.arange(len(lines) + 1) * lines.shape[1], texts)
    items = pc.if_else(np.isnan(lines).all(axis=1), "", pc.binary_join(rows, ","))
    return pc.binary_join_element_wise("[", items, "]", "")

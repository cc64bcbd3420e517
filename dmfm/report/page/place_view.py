"""The data that places.js shows: each place's coming periods, and where its trips go."""

import json
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from dmfm.arrays import Array
from dmfm.forecast.places import QUANTITIES
from dmfm.report.content import LabelledPanel
from dmfm.report.forecasts import escape_formula
from dmfm.report.geography import Geography
from dmfm.report.page.explorer import rounded
from dmfm.report.page.published import ComingForecast, SeriesOrder, read_by_step
from dmfm.series.routes import PlaceIndex

COLUMNS = [name + suffix for name in QUANTITIES for suffix in ("", "-lo-80", "-hi-80")]
BALANCE = COLUMNS.index("balance")
MOST_LISTED, MOST_DESTINATIONS = 10, 5
LEAST_CHANGE = 0.5  # of a balance, for its place to be listed


class Extreme(NamedTuple):
    """A place's largest forecast net inflow or outflow since the cutoff, and the step at which it comes."""

    name: str
    link: str
    step: int
    balance: list[float]  # the forecast, and its 80% interval


def read_places(folder: Path, labelled: LabelledPanel, steps: int) -> Array:
    """Read the places' forecasts in places.csv as an array (columns, steps, places); NaN where absent."""
    labels = PlaceIndex.of(labelled.panel.origins, labelled.panel.destinations).labels
    return read_by_step(folder / "places.csv", "place", list(map(escape_formula, labels)), COLUMNS, steps)


@dataclass(frozen=True, eq=False)
class PlaceView:
    labelled: LabelledPanel
    order: SeriesOrder
    coming: ComingForecast
    values: Array  # as from `read_places`
    geography: Geography | str

    @cached_property
    def _index(self) -> PlaceIndex:
        return PlaceIndex.of(self.labelled.panel.origins, self.labelled.panel.destinations)

    @cached_property
    def _names(self) -> list[str]:
        """Each place's name. Places that share one get their id appended."""
        names = [self.labelled.names.get(place, place) for place in self._index.labels]
        uses = Counter(names)
        return [
            name if uses[name] == 1 else f"{name} ({id_})" for id_, name in zip(self._index.labels, names)
        ]

    @property
    def has_map(self) -> bool:
        return isinstance(self.geography, Geography)

    def extremes(self, sign: int) -> list[Extreme]:
        """List the places with the largest forecast net inflow (`sign` 1) or net outflow (`sign` -1)."""
        changes = np.nan_to_num(sign * self.values[BALANCE])
        steps, largest = changes.argmax(axis=0), changes.max(axis=0)
        return [
            Extreme(
                name=self._names[place],
                link=f"#place={quote(self._index.labels[place], safe='')}",
                step=steps[place],
                balance=self.values[BALANCE:, steps[place], place].tolist(),
            )
            for place in np.argsort(-largest, kind="stable")[:MOST_LISTED]
            if largest[place] >= LEAST_CHANGE
        ]

    def as_json(self) -> str:
        """Return each place's name, position, forecast and top destinations as JSON for a script element."""
        centres = self.geography.centres if isinstance(self.geography, Geography) else {}
        series, destinations = rounded(self.values).transpose(2, 0, 1), self._destinations()
        places: list[dict[str, Any]] = [
            {
                "id": place,
                "name": name,
                "at": centres[place].round(1).tolist() if place in centres else None,
                "series": None if np.isnan(own).any() else own.tolist(),
                "destinations": destinations.get(index, []),
            }
            for index, (place, name, own) in enumerate(zip(self._index.labels, self._names, series))
        ]
        return json.dumps(places, separators=(",", ":")).replace("<", r"\u003c")

    def _destinations(self) -> dict[int, list[tuple[int, float]]]:
        """Return, by origin index, the top (destination index, trips) over the whole forecast horizon."""
        trips = np.nan_to_num(self.coming.values[0, :, self.order.totals :].sum(axis=0))
        routes = self.order.routes
        by_trips = np.lexsort((-trips, routes.origin))
        rank = np.arange(len(by_trips)) - np.searchsorted(routes.origin, routes.origin)
        found: dict[int, list[tuple[int, float]]] = {}
        for route in by_trips[(rank < MOST_DESTINATIONS) & (trips[by_trips] > 0)]:
            destination = int(self._index.destinations[routes.destination[route]])
            own = found.setdefault(int(self._index.origins[routes.origin[route]]), [])
            own.append((destination, float(rounded(trips[route]))))
        return found

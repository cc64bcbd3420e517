"""A forecast as it is published: its listed routes, totals and places, each with intervals at LEVELS."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dmfm.arrays import Array, known_means
from dmfm.forecast.calibration import LEVELS, Estimates
from dmfm.forecast.effects import effects_of
from dmfm.forecast.forecast import forecast_of
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.sums import Sums
from dmfm.runtime.files import is_current, load_arrays, save_arrays
from dmfm.series.aggregation import Aggregation
from dmfm.series.place_groups import ALL
from dmfm.series.routes import EveryRoute, RouteLayout, layout_with, routes_of

FORMAT_VERSION = 4  # a file of an earlier format is never current, so it is replaced
BY_STEP = ("by_route", "totals", "places")
PARTS = (*BY_STEP, "whole")
MOST_ZEROS = 10**6  # rows of forecast.csv before a reopening
EVERY_ROUTE = Aggregation()
TOTALS = {  # in the order of `totals_of`
    "network": Aggregation(ALL, ALL),
    "origin": Aggregation(destinations=ALL),
    "destination": Aggregation(origins=ALL),
}
METADATA = ("method", "explosion", "rehearsal_rmse")


@dataclass(frozen=True, eq=False)
class ForecastTables:
    """All that the published files need of a `Forecast`, so that it can be stored without its record.

    Attributes
    ----------
    times : (horizon,) the periods' starts, or their numbers if the series has no times
    by_route : (horizon, *routes.cells)
    totals : (horizon, sums), the sums of `totals_of` side by side
    places : (horizon, places, QUANTITIES)
    whole : (1, 1, 1), the sum of all routes and periods
    effects : (horizon,) for each column of effects.csv
    explosion : how the forecast is far beyond anything seen, if it is
    rehearsal_rmse : one step ahead, in the record
    """

    method: str
    times: np.ndarray
    routes: RouteLayout
    by_route: Estimates
    totals: Estimates
    places: Estimates
    whole: Estimates
    effects: dict[str, Array]
    explosion: str | None
    rehearsal_rmse: float | None

    @classmethod
    def of(cls, output: ModelOutput) -> Self:
        """Compute the means and bounds of the routes, the totals and the places."""
        routes, forecast = routes_of(output.past.counts), forecast_of(Sums(output, EVERY_ROUTE))
        totals = (forecast_of(Sums(output, asked))._estimates() for asked in TOTALS.values())
        past = forecast._sums.calibration.past
        squares = (past.actual[:, 0] - past.forecasts[:, 0]) ** 2
        return cls(
            method=forecast.method,
            times=forecast.times,
            routes=routes,
            by_route=forecast._estimates(routes),
            totals=Estimates(
                *(
                    np.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)
                    for parts in zip(*totals)
                )
            ),
            places=forecast._places(LEVELS),
            whole=forecast_of(Sums(output, Aggregation(ALL, ALL, every=ALL)))._estimates(),
            effects=effects_of(output),
            explosion=output.explosion(),
            rehearsal_rmse=float(np.sqrt(known_means(squares.ravel()))),
        )

    def after_zeros(self, times: np.ndarray) -> Self:
        """Put periods of no trips before the forecast. Of very many, only the latest are kept."""
        if not len(times := times[-max(MOST_ZEROS // self.by_route.mean[0].size, len(self.times)) :]):
            return self

        def padded(values: Array, axis: int) -> Array:
            return np.insert(values, np.zeros(len(times), int), 0, axis)

        parts: dict[str, Any] = {
            part: Estimates(*map(padded, getattr(self, part), (0, 1, 1))) for part in BY_STEP
        }
        parts["effects"] = {name: padded(values, 0) for name, values in self.effects.items()}
        return replace(self, times=np.append(times, self.times), **parts)

    def save(self, path: Path, key: str) -> None:
        """Store the tables with `key`, the fingerprint of the inputs that they were made from."""
        arrays = {
            f"{part}_{name}": array for part in PARTS for name, array in getattr(self, part)._asdict().items()
        }
        arrays |= {"times": self.times, "routes": np.array(self.routes.chosen or (), int)}
        header = {"key": key, "effects": list(self.effects)} | {
            name: getattr(self, name) for name in METADATA
        }
        save_arrays(path, FORMAT_VERSION, header, arrays | {"effects": np.array([*self.effects.values()])})

    @classmethod
    def stored(cls, path: Path, key: str) -> Self | None:
        """Return the tables in this file, if it is undamaged and has this key."""
        if not is_current(path, FORMAT_VERSION, key):
            return None
        header, arrays = load_arrays(path, FORMAT_VERSION)
        found = {name: header[name] for name in METADATA}
        found["effects"] = dict(zip(header["effects"], arrays["effects"]))
        found |= {
            part: Estimates(*(arrays[f"{part}_{name}"] for name in Estimates._fields)) for part in PARTS
        }
        routes = layout_with(arrays["routes"], found["by_route"].mean.shape[1:])
        return cls(times=arrays["times"], routes=routes, **found)


def listed_estimates(sums: Sums) -> tuple[RouteLayout, Estimates]:
    """Return the cells that a long table of these sums lists, and their means and bounds at LEVELS."""
    if sums.named:
        return EveryRoute(sums.named.layout.cells), forecast_of(sums)._estimates()
    routes = routes_of(sums.output.past.counts)
    return routes, forecast_of(sums)._estimates(routes)


def listed_means(sums: Sums, routes: RouteLayout) -> Array:
    """Return the means alone of those cells. `routes` are the ones that the series' files list."""
    layout = sums.layout if sums.named else routes
    return sums.with_so_far(sums.coming(layout), layout)

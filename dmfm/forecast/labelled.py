"""Results with the labels of the series that they came from: as tables, and as figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dmfm import ids
from dmfm.arrays import Array, flatten, known_means
from dmfm.errors import InputError, require_choice
from dmfm.forecast.calibration import Estimates
from dmfm.series.history import History

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Intervals = Mapping[Any, Sequence[Array]]  # for each level, the lower and upper bounds
LEAST_SHOWN, SHOWN_PER_STEP = 20, 3  # past periods in the figure of a forecast


def as_levels(level: float | Sequence[float] | None) -> list[float]:
    return sorted(np.ravel([] if level is None else level).tolist())


def interval_columns(name: str, intervals: Intervals) -> dict[str, Array]:
    """Return the bounds as columns, named and ordered as in statsforecast."""
    lows = {f"{name}-lo-{level:g}": lower for level, (lower, _) in reversed(list(intervals.items()))}
    return lows | {f"{name}-hi-{level:g}": upper for level, (_, upper) in intervals.items()}


def estimate_columns(name: str, estimates: Estimates, levels: Sequence[float]) -> dict[str, Array]:
    """Return a forecast and its bounds at these levels as flat columns, with a row for each step and cell."""
    intervals = dict(zip(levels, zip(estimates.lower, estimates.upper)))
    return {
        key: each.ravel() for key, each in {name: estimates.mean, **interval_columns(name, intervals)}.items()
    }


def long_frame(
    routes: list[str], stamps: Mapping[str, np.ndarray], columns: Mapping[str, Array]
) -> "pd.DataFrame":
    """Build a table with a row for each route and period, from (n,) stamps and (n, *cells) columns."""
    import pandas as pd  # slow to load

    table = {"unique_id": np.repeat(routes, len(stamps["ds"]))}
    table |= {name: np.tile(times, len(routes)) for name, times in stamps.items()}
    table |= {name: np.moveaxis(column, 0, -1).ravel() for name, column in columns.items()}
    return pd.DataFrame(table)


def route_frame(routes: list[str], columns: Mapping[str, Array]) -> "pd.DataFrame":
    import pandas as pd

    index = pd.Index(routes, name="unique_id")
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)


def position_of(history: History, route: Sequence[str | int]) -> tuple[int, ...]:
    """Return a route's indices. Each of its places is given as a label (text) or a position (a number)."""
    if isinstance(route, str) or len(route) != len(history.labels):
        raise InputError(f"got the route {route!r}; expected (origin, destination)")
    for place, labels in zip(route, history.labels):
        if isinstance(place, str):
            require_choice("place", place, labels)
        elif not 0 <= place < len(labels):
            raise InputError(f"got position {place} among {len(labels)} places; give a label as text")
    return tuple(labels.index(p) if isinstance(p, str) else p for p, labels in zip(route, history.labels))


def _sides(history: History, loadings: Sequence[Array]) -> dict[str, list[str]]:
    """Return the name and the row labels of each loading matrix."""
    if len(loadings) == 1:
        return {"route": ids.of_routes(*history.labels)}
    if len(loadings) == 2:
        return dict(zip(["origin", "destination"], history.labels))
    return {f"mode {k}": labels for k, labels in enumerate(history.labels, start=1)}


def labelled_loadings(history: History, loadings: Sequence[Array]) -> tuple[Any, ...]:
    """Return the loadings as DataFrames if the series has labels, and as arrays otherwise."""
    if not history.places:
        return tuple(loadings)
    import pandas as pd

    rows = (pd.Index(labels, name=side) for side, labels in _sides(history, loadings).items())
    columns = (pd.RangeIndex(1, loading.shape[1] + 1, name="factor") for loading in loadings)
    return tuple(map(pd.DataFrame, loadings, rows, columns))


def _as_matrices(x: Array) -> Array:
    """Reshape to (time, origins, destinations), folding any further modes into the destinations."""
    return x.reshape(*x.shape[:2], -1)


def _two_sides(history: History) -> tuple[list[str], list[str]]:
    origins, *others = history.labels
    return origins, others[0] if len(others) == 1 else ids.of_routes(*others)


def plot_loadings(history: History, loadings: Sequence[Array]) -> "Figure":
    from dmfm.figures import drawing, series

    sides = _sides(history, loadings)
    with drawing.house_style():
        return series.loadings([np.asarray(u) for u in loadings], list(sides.values()), list(sides))


def plot_errors(history: History, residuals: Array) -> "Figure":
    from dmfm.figures import drawing, series

    with drawing.house_style():
        rmse = np.sqrt(known_means(_as_matrices(residuals) ** 2))
        return series.heat_map(rmse, _two_sides(history), "one-step RMSE")


def plot_forecast(history: History, times: np.ndarray, mean: Array, intervals: Intervals) -> "Figure":
    """Plot the busiest routes' latest periods, and the (horizon, *cells) forecast of these times."""
    from dmfm.figures import drawing, forecasts

    past = slice(-max(LEAST_SHOWN, SHOWN_PER_STEP * len(mean)), None)
    values, (origins, destinations) = flatten(history.counts[past].dense()), _two_sides(history)
    shown = forecasts.busiest(values if len(values) else flatten(mean))
    ends = [(origins[i], destinations[j]) for i, j in zip(*np.divmod(shown, len(destinations)))]
    bounds = {level: [flatten(bound)[:, shown] for bound in pair] for level, pair in intervals.items()}
    path = forecasts.ForecastLine(times, flatten(mean)[:, shown], bounds)
    with drawing.house_style():
        return forecasts.routes(
            history.stamps_until(len(history.counts))[past], values[:, shown], ends, path, ""
        )

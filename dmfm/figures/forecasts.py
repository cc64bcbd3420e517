"""Figures of route forecasts, and of the methods' accuracy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmfm.arrays import Array
from dmfm.figures.drawing import BLUE, GREEN, GREY, ORANGE, canvas, time_axis
from dmfm.ids import short

FAMILY_MARKS = ((BLUE, "o"), (ORANGE, "s"), (GREY, "^"), (GREEN, "D"))
WORST_SHOWN = -50  # percent; one wild method would flatten the rest
ROUTES_SHOWN = 3


class ForecastLine(NamedTuple):
    """Forecasts of the routes that are shown."""

    times: np.ndarray
    mean: Array  # (periods, routes)
    bounds: Mapping[int, Sequence[Array]]  # for each level, the lower and the upper, shaped like the mean


def busiest(values: Array) -> np.ndarray:
    """Return the indices of the ROUTES_SHOWN columns of (periods, routes) values with the largest totals."""
    return np.argsort(-np.nansum(np.abs(values), axis=0), kind="stable")[:ROUTES_SHOWN]


def routes(
    times: np.ndarray, values: Array, ends: list[tuple[str, str]], path: ForecastLine, unit: str
) -> Figure:
    """Plot (periods, routes) values and the forecasts `path`, in a panel for each (origin, destination)."""
    figure, grid = canvas(1.1 + 1.3 * len(ends), len(ends), sharex=True, squeeze=False)
    for route, (axes, (origin, destination)) in enumerate(zip(grid.flat, ends)):
        axes.plot(times, values[:, route], ".", color="black", ms=3, zorder=3, label="actual")
        axes.set_title(f"{short(origin)} \u2192 {short(destination)}")
        axes.set_ylabel(unit)
        time_axis(axes, times)
        _overlay(axes, path, route)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _overlay(axes: Axes, path: ForecastLine, route: int) -> None:
    times, marker = path.times, "o" if len(path.times) < 10 else None
    axes.plot(times, path.mean[:, route], color=BLUE, marker=marker, ms=3, label="forecast")
    for (level, (lower, upper)), opacity in zip(path.bounds.items(), (0.3, 0.15)):
        draw, width = (axes.fill_between, 0) if len(times) > 1 else (axes.vlines, 8)
        draw(times, lower[:, route], upper[:, route], color=BLUE, alpha=opacity, lw=width, label=f"{level}%")


class Gain(NamedTuple):
    """How far a method's RMSE is below the baseline's, in percent."""

    method: str
    family: str
    gain: float
    span: Array  # its 95% interval


def gains(rows: Sequence[Gain], baseline: str, families: Sequence[str]) -> Figure:
    """Plot each method's percentage gain in RMSE over `baseline`, with its interval, coloured by family."""
    figure, axes = canvas(1.4 + 0.2 * len(rows))
    for row, (_, family, gain, span) in enumerate(rows):
        colour, marker = FAMILY_MARKS[families.index(family)]
        if gain < WORST_SHOWN:
            text, edge = f"{gain:,.0f}%", (WORST_SHOWN, row)
            axes.annotate(text, edge, (7, 0), textcoords="offset points", va="center", fontsize=8)
            axes.plot(WORST_SHOWN, row, "<", color=colour, ms=5)
        else:
            axes.plot(np.maximum(span, WORST_SHOWN), [row, row], color=colour)
            axes.plot(gain, row, marker, color=colour, ms=4.5, label=family)
    axes.axvline(0, color="#cccccc", zorder=0)
    axes.set_yticks(range(len(rows)), [row.method for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=f"gain in RMSE over {baseline} (%)")
    handles = dict(zip(*axes.get_legend_handles_labels()[::-1]))
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=2)
    return figure

"""The report's figures, of the forecasts and of the data."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from dmfm.arrays import Array, Integers, flatten
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.loadings import fit_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.smoothing import detrend
from dmfm.figures import drawing, forecasts, series
from dmfm.figures.drawing import (
    BLUE,
    MOST_TICKS,
    RED,
    SKY,
    CaptionedFigure,
    canvas,
    place_ticks,
    time_axis,
)
from dmfm.forecast.calibration import LEVELS
from dmfm.forecast.tables import ForecastTables
from dmfm.report.content import ReportContent, busiest_places
from dmfm.report.geography import FRAME, Geography
from dmfm.series.panel import period_totals
from dmfm.series.routes import RouteLayout, RouteList

RECENT = 80  # periods shown for a route

GRID = 8  # places on each side of the grid of series
MOST_LABELLED, LAND = 40, "#e8e8e8"  # on the map


def write_figures(content: ReportContent, geography: Geography | str, folder: Path) -> dict[str, str]:
    """Save the report's figures in `folder`/figures, and return their captions. The page needs the PNGs."""
    stamp = "Simulated data" if content.simulated else "Unverified data" if content.unverified else ""
    captions = {}
    with drawing.house_style():
        for name, caption, figure in chain(_forecast_figures(content), _data_figures(content, geography)):
            for suffix in {"png", *content.study.report.formats}:
                drawing.save(figure, folder / "figures" / f"{name}.{suffix}", stamp)
            captions[name] = caption
    return captions


def _forecast_figures(content: ReportContent) -> Iterator[CaptionedFigure]:
    ranking = content.ranking
    baseline = content.result.baseline
    caption = f"How far each method's RMSE is below that of {baseline}, with 95% block-bootstrap intervals."
    if len(ranking) > 1 and np.nansum(content.result.losses[baseline]) > 0:
        yield CaptionedFigure("gain", caption, content.result.plot())
    caption = f"The error of {ranking[0]} in each test {content.period}; the worst are named."
    yield CaptionedFigure("errors", caption, _errors(content))
    banded = next((name for name in ranking if name in content.result.warm_up.forecasts), ranking[0])
    intervals = ", with 80% and 95% intervals" if banded in content.result.warm_up.forecasts else ""
    caption = f"One-step forecasts by {banded} on the busiest routes{intervals}."
    yield CaptionedFigure("routes", caption, _routes(content, banded))
    if forecast := content.forecast:
        caption = f"The forecast by {forecast.method} on the busiest routes, with 80% and 95% intervals."
        yield CaptionedFigure("outlook", caption, _forecast_routes(content, forecast))


def _errors(content: ReportContent) -> Figure:
    times, errors = content.test_times, np.sqrt(content.result.losses[content.ranking[0]])
    figure, axes = canvas(3.5)
    axes.plot(times, errors, color=BLUE)
    worst = [i for i in np.argsort(-errors, kind="stable")[:4] if errors[i] == errors[i]]
    for index, marker, label in zip(worst, "os^D", content.format(times[worst])):
        axes.plot(times[index], errors[index], marker, color=RED, mfc="none", ms=6, label=label)
    axes.set_ylabel(f"RMSE ({content.study.report.unit} per route)")
    axes.set_ylim(bottom=0)
    time_axis(axes, times)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _routes(content: ReportContent, name: str) -> Figure:
    result, (shown, ends) = content.result, _busiest(content, content.tested_routes)
    past, bounds = min(RECENT, len(result.actual)), {}
    if name in result.warm_up.forecasts:
        recent = islice(result.bands(name), len(result.actual) - past, None)
        by_level = np.stack([[flatten(side[:, 0])[:, shown] for side in pair] for pair in recent], axis=2)
        bounds = dict(zip(LEVELS, by_level.swapaxes(0, 1)))
    line = forecasts.ForecastLine(
        content.times[-past:], flatten(result.forecasts[name][-past:, 0])[:, shown], bounds
    )
    return _plot_routes(content, past, ends, line)


def _forecast_routes(content: ReportContent, forecast: ForecastTables) -> Figure:
    shown, ends = _busiest(content, forecast.routes)
    mean, lower, upper = (
        part.reshape(*part.shape[: -len(forecast.routes.cells)], -1)[..., shown] for part in forecast.by_route
    )
    line = forecasts.ForecastLine(forecast.times, mean, dict(zip(LEVELS, zip(lower, upper))))
    return _plot_routes(content, max(20, 3 * len(mean)), ends, line)


def _busiest(content: ReportContent, routes: RouteLayout) -> tuple[Integers, RouteList]:
    """Return the test span's busiest routes: their indices in `routes`, and their (origin, destination)."""
    shown = forecasts.busiest(
        flatten(routes.apply(content.panel.counts[-len(content.result.actual) :])) * routes.is_listed
    )
    return shown, RouteList(routes.origin[shown], routes.destination[shown])


def _plot_routes(content: ReportContent, past: int, ends: RouteList, line: forecasts.ForecastLine) -> Figure:
    names = [(content.origins[i], content.destinations[j]) for i, j in zip(*ends)]
    counts = ends.apply(content.panel.counts[-past:])
    return forecasts.routes(content.times[-past:], counts, names, line, content.study.report.unit)


def _data_figures(content: ReportContent, geography: Geography | str) -> Iterator[CaptionedFigure]:
    """Yield figures of the data: the map and totals, and after detrending also the means and loadings."""
    per_period, totals = f"{content.study.report.unit} per {content.period}", period_totals(content.panel)
    if isinstance(geography, Geography) and any(outline.is_chosen for outline in geography.outlines):
        yield CaptionedFigure("map", "The chosen zones.", _zone_map(geography))
    caption = f"All routes together in each {content.period}"
    if content.result.alpha is None:
        yield CaptionedFigure("totals", f"{caption}.", series.totals(content.times, totals, per_period))
        return
    x, trend = detrend(content.panel.counts.dense(), content.result.alpha)
    figure = series.totals(content.times, totals, per_period, trend.sum(axis=(1, 2)))
    del trend
    yield CaptionedFigure("totals", f"{caption}, and the trend that is removed.", figure)
    means, places = content.panel.counts.route_means(), (content.origins, content.destinations)
    caption = "The detrended series among the busiest places, each scaled to its own range."
    yield CaptionedFigure("detrended", caption, _grid(content, x, means))
    caption = "The mean of each route. Colour follows the square root, so quiet routes show."
    yield CaptionedFigure("mean", caption, series.heat_map(means, places, f"mean {per_period}"))
    loadings, _ = fit_loadings(Sample(x), content.result.ranks, "tipup", True, 1, Stopping(1e-4, 50))
    for side, loading, labels in zip(("origins", "destinations"), loadings, places):
        caption = f"Varimax loadings: {side} that share a strong colour in a column move together."
        if len(labels) > MOST_TICKS:
            caption += f" The {MOST_TICKS} with the largest loadings are shown."
        yield CaptionedFigure(f"loadings-{side}", caption, series.loadings([loading], [labels], [side]))


def _zone_map(geography: Geography) -> Figure:
    figure, axes = canvas(4.6)
    for is_chosen, rings in geography.outlines:
        axes.add_collection(PolyCollection(rings, fc=SKY if is_chosen else LAND, ec="white", lw=0.7))
    for label, centre in geography.centres.items() if len(geography.centres) <= MOST_LABELLED else ():
        axes.text(*centre, label, ha="center", va="center", fontsize=7.5)
    axes.set(xlim=(0, FRAME[0]), ylim=(FRAME[1], 0), aspect=1)
    axes.set_axis_off()
    return figure


def _grid(content: ReportContent, x: Array, means: Array) -> Figure:
    rows, columns = busiest_places(means, GRID)
    figure, axes = canvas(1.9 + 0.36 * len(rows))
    along = np.linspace(-0.45, 0.45, len(x))
    lines = [
        np.column_stack([j + along, i - 0.45 * x[:, row, column] / (np.abs(x[:, row, column]).max() or 1)])
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    ]
    axes.add_collection(LineCollection(lines, color=BLUE, lw=0.25))
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    axes.set(xlabel="destination", ylabel="origin")
    place_ticks(axes.yaxis, [content.origins[i] for i in rows])
    place_ticks(axes.xaxis, [content.destinations[j] for j in columns], rotation=90)
    return figure

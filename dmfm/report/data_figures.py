"""Figures of the data itself: where, how much, and which places move together."""

from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from dmfm.estimation.arrays import Array, known_means
from dmfm.estimation.iteration import Stopping
from dmfm.estimation.loadings import fit_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import detrend
from dmfm.figures import series
from dmfm.figures.drawing import (
    BLUE,
    MOST_TICKS,
    SKY,
    Plate,
    canvas,
    place_ticks,
)
from dmfm.report.findings import Findings, busiest_places
from dmfm.report.geography import FRAME, Geography

GRID = 8  # places on each side of the grid of series
MOST_LABELLED, LAND = 40, "#e8e8e8"  # on the map


def data_plates(findings: Findings, geography: Geography | str) -> Iterator[Plate]:
    x, trend = detrend(findings.panel.values, findings.study.backtest.alpha)
    total_trend = trend.sum(axis=(1, 2))
    del trend
    means, per_period = (
        known_means(findings.panel.values),
        f"{findings.study.report.unit} per {findings.period}",
    )
    if isinstance(geography, Geography) and any(outline.is_chosen for outline in geography.outlines):
        yield Plate("map", "The chosen zones.", _zone_map(geography))
    yield Plate(
        "totals",
        f"All routes together in each {findings.period}, and the trend that is removed.",
        series.totals(findings.times, findings.panel.values, per_period, total_trend),
    )
    yield Plate(
        "detrended",
        "The detrended series among the busiest places, each scaled to its own range.",
        _grid(findings, x, means),
    )
    yield Plate(
        "mean",
        "The mean of each route. Colour follows the square root, so quiet routes show.",
        series.heat_map(means, (findings.origins, findings.destinations), f"mean {per_period}"),
    )
    loadings, _ = fit_loadings(Sample(x), findings.result.ranks, "tipup", True, 1, Stopping(1e-4, 50))
    for side, loading, labels in zip(
        ("origins", "destinations"), loadings, (findings.origins, findings.destinations)
    ):
        caption = f"Varimax loadings: {side} that share a strong colour in a column move together."
        if len(labels) > MOST_TICKS:
            caption += f" The {MOST_TICKS} with the largest loadings are shown."
        yield Plate(f"loadings-{side}", caption, series.loadings([loading], [labels], [side]))


def _zone_map(geography: Geography) -> Figure:
    figure, axes = canvas(4.6)
    for is_chosen, rings in geography.outlines:
        axes.add_collection(PolyCollection(rings, fc=SKY if is_chosen else LAND, ec="white", lw=0.7))
    for label, centre in geography.centres.items() if len(geography.centres) <= MOST_LABELLED else ():
        axes.text(*centre, label, ha="center", va="center", fontsize=7.5)
    axes.set(xlim=(0, FRAME[0]), ylim=(FRAME[1], 0), aspect=1)
    axes.set_axis_off()
    return figure


def _grid(findings: Findings, x: Array, means: Array) -> Figure:
    rows, columns = busiest_places(means, GRID)
    figure, axes = canvas(1.9 + 0.36 * len(rows))
    along = np.linspace(-0.45, 0.45, len(x))
    lines = [
        np.column_stack([j + along, i - 0.45 * x[:, row, column] / (np.abs(x[:, row, column]).max() or 1)])
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    ]
    axes.add_collection(LineCollection(lines, color=BLUE, lw=0.25))
    axes.set(
        xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5), xlabel="destination", ylabel="origin"
    )
    place_ticks(axes.yaxis, [findings.origins[i] for i in rows])
    place_ticks(axes.xaxis, [findings.destinations[j] for j in columns], rotation=90)
    return figure

"""Figures of the data itself: where, how much, and which places move together."""

import struct
from collections.abc import Iterator
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import shapefile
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
from dmfm.report.findings import Findings

GRID = 8  # places on each side of the grid of series


def data_plates(findings: Findings) -> Iterator[Plate]:
    x, trend = detrend(findings.panel.values, findings.study.backtest.alpha)
    total_trend = trend.sum(axis=(1, 2))
    del trend
    means, per_period = (
        known_means(findings.panel.values),
        f"{findings.study.report.unit} per {findings.period}",
    )
    yield Plate("data", "map", "The chosen zones.", _zone_map(findings))
    yield Plate(
        "data",
        "totals",
        f"All routes together in each {findings.period}, and the trend that is removed.",
        series.totals(findings.times, findings.panel.values, per_period, total_trend),
    )
    yield Plate(
        "data",
        "detrended",
        "The detrended series among the busiest places, each scaled to its own range.",
        _grid(findings, x, means),
    )
    yield Plate(
        "data",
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
        yield Plate("loadings", f"loadings-{side}", caption, series.loadings([loading], [labels], [side]))


def _zone_map(findings: Findings) -> Figure | str:
    if not isinstance(findings.shapes, Path):
        return f"There is no map: {findings.shapes}."
    field, chosen = findings.study.report.shape_id, {*findings.panel.origins, *findings.panel.destinations}
    try:
        with shapefile.Reader(findings.shapes, encodingErrors="replace") as reader:
            zones = [
                (
                    str(zone.record[field]).strip().removesuffix(".0"),
                    np.split(np.array(zone.shape.points), zone.shape.parts[1:]),
                )
                for zone in reader.iterShapeRecords()
                if zone.shape.points
            ]
    except (
        shapefile.ShapefileException,
        BadZipFile,
        struct.error,
        OSError,
        LookupError,
        ValueError,
        AttributeError,
    ):
        return f"There is no map: {findings.shapes.name} cannot be read as polygons with the field {field}."
    marked = [(label, rings) for label, rings in zones if label in chosen]
    if not marked:
        return f"There is no map: no {field} in {findings.shapes.name} matches a chosen place."
    figure, axes = canvas(4.6)
    for group, colour in ((zones, "#e8e8e8"), (marked, SKY)):
        axes.add_collection(
            PolyCollection([r for _, rings in group for r in rings], fc=colour, ec="white", lw=0.7)
        )
    for label, rings in marked if len(marked) <= 40 else ():
        x, y = max(rings, key=len).T
        cross = x * np.roll(y, -1) - np.roll(x, -1) * y
        centre = [
            ((v + np.roll(v, -1)) @ cross) / (3 * cross.sum()) if cross.sum() else v.mean() for v in (x, y)
        ]
        axes.text(*centre, label, ha="center", va="center", fontsize=7.5)
    points = np.concatenate([ring for _, rings in marked for ring in rings])
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.2 * (high - low).max() or 1
    in_degrees = np.abs(points).max() <= 180 and np.abs(points[:, 1]).max() < 89
    aspect = 1 / np.cos(np.radians(points[:, 1].mean())) if in_degrees else 1
    axes.set(
        xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin), aspect=aspect
    )
    axes.set_axis_off()
    return figure


def _grid(findings: Findings, x: Array, means: Array) -> Figure:
    rows, columns = (np.sort(np.argsort(-means.sum(axis=1 - side), kind="stable")[:GRID]) for side in (0, 1))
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

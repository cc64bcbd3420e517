"""Figures of the data itself: where, how much, and which places move together."""

import struct
from collections.abc import Iterator
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import shapefile
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmfm.estimation.iteration import Stopping
from dmfm.estimation.linalg import Array
from dmfm.estimation.loadings import fit_loadings
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import detrend
from dmfm.report.drawing import (
    BLUE,
    MOST_TICKS,
    ORANGE,
    SKY,
    Plate,
    canvas,
    place_ticks,
    plain_numbers,
    time_axis,
)
from dmfm.report.findings import Findings

GRID = 8  # places on each side of the grid of series


def data_plates(findings: Findings) -> Iterator[Plate]:
    x, trend = detrend(findings.panel.values, findings.result.alpha)
    total_trend = trend.sum(axis=(1, 2))
    del trend
    means = np.nansum(findings.panel.values, axis=0) / np.maximum(
        np.isfinite(findings.panel.values).sum(axis=0), 1
    )
    yield Plate("data", "map", "The chosen zones.", _zone_map(findings))
    yield Plate(
        "data",
        "totals",
        f"All routes together in each {findings.period}, and the trend that is removed.",
        _totals(findings, total_trend),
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
        _heat_map(findings, means),
    )
    loadings, _ = fit_loadings(Sample(x), findings.result.ranks, "tipup", True, 1, Stopping(1e-4, 50))
    for side, loading, labels in zip(
        ("origins", "destinations"), loadings, (findings.origins, findings.destinations)
    ):
        caption = f"Varimax loadings: {side} that share a strong colour in a column move together."
        if len(labels) > MOST_TICKS:
            caption += f" The {MOST_TICKS} with the largest loadings are shown."
        yield Plate("loadings", f"loadings-{side}", caption, _loadings(varimax(loading), labels, side))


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


def _totals(findings: Findings, trend: Array) -> Figure:
    figure, axes = canvas(3)
    values = findings.panel.values
    totals = np.where(np.isnan(values).all(axis=(1, 2)), np.nan, np.nansum(values, axis=(1, 2)))
    axes.plot(findings.times, totals, color=BLUE, lw=0.6, label="total")
    axes.plot(findings.times, trend, color=ORANGE, lw=1.6, label="trend")
    axes.set_ylabel(f"{findings.study.report.unit} per {findings.period}")
    time_axis(axes, findings.times)
    figure.legend(loc="outside lower center", ncols=2)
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


def _heat_map(findings: Findings, means: Array) -> Figure:
    figure, axes = canvas(2.2 + 0.125 * np.clip(len(means), 12, MOST_TICKS))
    norm = PowerNorm(0.5, min(means.min(), 0), means.max() if means.max() > 0 else 1)
    image = axes.imshow(means, cmap="viridis", norm=norm, aspect="auto", interpolation="nearest")
    bar = figure.colorbar(image, label=f"mean {findings.study.report.unit} per {findings.period}", aspect=30)
    bar.locator = MaxNLocator(4)
    plain_numbers(bar.ax.yaxis)
    axes.set(xlabel="destination", ylabel="origin")
    place_ticks(axes.yaxis, findings.origins)
    place_ticks(axes.xaxis, findings.destinations, rotation=90)
    return figure


def varimax(loading: Array) -> Array:
    """Rotate the columns so that each has a few large entries. The span, and so the model, is unchanged."""
    if loading.shape[0] == loading.shape[1]:
        return loading  # it would become the identity, which shows nothing
    turned = loading
    for _ in range(200):
        left, _, right = np.linalg.svd(loading.T @ turned**3)
        turned, before = loading @ left @ right, turned
        if np.allclose(turned, before, atol=1e-8):
            break
    peaks = turned[np.abs(turned).argmax(axis=0), np.arange(turned.shape[1])]
    return turned * np.sign(peaks)


def _loadings(loading: Array, labels: list[str], side: str) -> Figure:
    size = np.abs(loading)
    shown = sorted(
        np.argsort(-size.max(axis=1), kind="stable")[:MOST_TICKS],
        key=lambda i: (size[i].argmax(), -size[i].max()),
    )
    figure, axes = canvas(1.3 + 0.16 * max(len(shown), 6))
    image = axes.imshow(loading[shown], cmap="PuOr", vmin=-size.max(), vmax=size.max(), aspect="auto")
    figure.colorbar(image, label="loading", aspect=30)
    place_ticks(axes.yaxis, [labels[i] for i in shown])
    place_ticks(axes.xaxis, [str(k + 1) for k in range(loading.shape[1])])
    axes.set_xlabel(f"factor of the {side}")
    return figure

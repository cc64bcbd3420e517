"""Figures of a series and of its loadings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmfm.arrays import Array
from dmfm.figures.drawing import BLUE, MOST_TICKS, ORANGE, canvas, place_ticks, plain_numbers, time_axis

Places = Sequence[Sequence[str]]  # the origins' names, then the destinations'


def totals(times: np.ndarray, sums: Array, label: str, trend: Array | None = None) -> Figure:
    """Plot `sums`, the network's total in each period, and any `trend`. `label` names the y axis."""
    figure, axes = canvas(3)
    axes.plot(times, sums, color=BLUE, lw=0.6, label="total")
    axes.set_ylabel(label)
    time_axis(axes, times)
    if trend is not None:
        axes.plot(times, trend, color=ORANGE, lw=1.6, label="trend")
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def heat_map(cells: Array, places: Places, label: str) -> Figure:
    """Plot an (origins, destinations) matrix as a heat map. `label` names the colour bar."""
    figure, axes = canvas(2.2 + 0.125 * np.clip(len(cells), 12, MOST_TICKS))
    norm = PowerNorm(0.5, min(cells.min(), 0), cells.max() if cells.max() > 0 else 1)
    image = axes.imshow(cells, cmap="viridis", norm=norm, aspect="auto", interpolation="nearest")
    bar = figure.colorbar(image, label=label, aspect=30)
    bar.locator = MaxNLocator(4)
    plain_numbers(bar.ax.yaxis)
    axes.set(xlabel="destination", ylabel="origin")
    place_ticks(axes.yaxis, places[0])
    place_ticks(axes.xaxis, places[1], rotation=90)
    return figure


def loadings(matrices: Sequence[Array], places: Places, sides: Sequence[str]) -> Figure:
    """Plot each (places, factors) loading matrix after varimax rotation. `sides` names each, as "origins"."""
    heights = [1.3 + 0.16 * np.clip(len(matrix), 6, MOST_TICKS) for matrix in matrices]
    figure, grid = canvas(sum(heights), len(heights), squeeze=False, height_ratios=heights)
    for axes, matrix, labels, side in zip(grid.flat, matrices, places, sides):
        _loading(axes, varimax(matrix), labels, side)
    return figure


def _loading(axes: Axes, loading: Array, labels: Sequence[str], side: str) -> None:
    size = np.abs(loading)
    largest = np.argsort(-size.max(axis=1), kind="stable")[:MOST_TICKS]
    shown = sorted(largest, key=lambda i: (size[i].argmax(), -size[i].max()))
    image = axes.imshow(loading[shown], cmap="PuOr", vmin=-size.max(), vmax=size.max(), aspect="auto")
    axes.figure.colorbar(image, label="loading", aspect=30)
    place_ticks(axes.yaxis, [labels[i] for i in shown])
    place_ticks(axes.xaxis, [str(k + 1) for k in range(loading.shape[1])])
    axes.set_xlabel(f"factor of the {side}")


def varimax(loading: Array) -> Array:
    """Rotate the columns so that each has a few large entries. The span, and so the model, is unchanged."""
    if loading.shape[0] == loading.shape[1]:
        return loading  # it would become the identity, which shows nothing
    rotated = loading
    for _ in range(200):
        left, _, right = np.linalg.svd(loading.T @ rotated**3)
        rotated, before = loading @ left @ right, rotated
        if np.allclose(rotated, before, atol=1e-8):
            break
    peaks = rotated[np.abs(rotated).argmax(axis=0), np.arange(rotated.shape[1])]
    return rotated * np.sign(peaks)

"""The look that all figures share. They are drawn narrow, so that they can be read on a phone."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmfm.ids import short

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#666666"
WIDTH = 5.2
MOST_TICKS = 26
NOTEBOOK_DPI = 110
STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a station called $x$ is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 170,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "dmfm",
}
# These are left out of a file, so that the same figure gives the same bytes.
VARYING_METADATA = {".png": "Software", ".pdf": "CreationDate", ".svg": "Date"}


class CaptionedFigure(NamedTuple):
    """A figure, with the name of its file and the caption under it."""

    name: str
    caption: str
    figure: Figure


@contextmanager
def house_style() -> Iterator[None]:
    """Draw the figures that are made inside this context in the project's fonts and colours."""
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class NotebookFigure(Figure):
    """A figure that a notebook can display without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := BytesIO(), format="png", dpi=NOTEBOOK_DPI)
        return png.getvalue()


def canvas(height: float, rows: int = 1, width: float = WIDTH, **options: Any) -> tuple[Figure, Any]:
    """Return a figure of this size in inches, and its axes. `options` go to `Figure.subplots`."""
    figure = NotebookFigure((width, height))
    return figure, figure.subplots(rows, **options)


def save(figure: Figure, path: Path, stamp: str = "") -> None:
    """Write the figure to a file, with any `stamp`, such as a warning, in its top corner."""
    if stamp:
        figure.suptitle(stamp, x=0.99, ha="right", color=RED, fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={VARYING_METADATA[path.suffix]: None})


def place_ticks(axis: Any, labels: Sequence[str], **text: Any) -> None:
    """Label a matplotlib axis with place names, skipping some if there are many. `text` styles the labels."""
    shown = range(0, len(labels), -(-len(labels) // MOST_TICKS))
    axis.set_ticks(shown, [short(labels[i]) for i in shown], fontsize=7.5, **text)


def plain_numbers(axis: Any) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))


def time_axis(axes: Axes, times: np.ndarray) -> None:
    """Format the axes of a plot over these times, which may be dates or the numbers of periods."""
    plain_numbers(axes.yaxis)
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif axes.get_subplotspec().is_last_row():  # type: ignore[union-attr]
        axes.set_xlabel("period")

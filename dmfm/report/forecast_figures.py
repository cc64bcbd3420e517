"""Figures of the forecasts: who wins, when they fail, and what comes next."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmfm.evaluation.comparison import stationary_bootstrap
from dmfm.evaluation.outlook import Outlook
from dmfm.evaluation.result import LEVELS
from dmfm.models.registry import BEYOND, DIRECT, MATRIX, METHODS, VECTOR
from dmfm.report.drawing import BLUE, GREEN, GREY, ORANGE, RED, Plate, canvas, short, time_axis
from dmfm.report.findings import Findings

FAMILY_MARKS = {MATRIX: (BLUE, "o"), VECTOR: (ORANGE, "s"), DIRECT: (GREY, "^"), BEYOND: (GREEN, "D")}
WORST_SHOWN = -50  # percent; one wild method would flatten the rest
RECENT = 80  # periods shown for a route


def forecast_plates(findings: Findings) -> Iterator[Plate]:
    ranking = findings.ranking
    baseline = "Xmean" if "Xmean" in ranking else ranking[-1]
    caption = f"How far each method's RMSE is below that of {baseline}, with 95% block-bootstrap intervals."
    yield Plate("scores", "gain", caption, _gain(findings, baseline))
    yield Plate(
        "errors",
        "errors",
        f"The error of {ranking[0]} in each test {findings.period}; the worst are named.",
        _errors(findings),
    )
    banded = next((name for name in ranking if name in findings.result.warm_up.forecasts), ranking[0])
    intervals = ", with 80% and 95% intervals" if banded in findings.result.warm_up.forecasts else ""
    yield Plate(
        "errors",
        "routes",
        f"One-step forecasts by {banded} on the busiest routes{intervals}.",
        _routes(findings, banded),
    )
    if outlook := findings.outlook:
        yield Plate(
            "outlook",
            "outlook",
            f"The forecast by {outlook.method} on the busiest routes, with 80% and 95% intervals.",
            _outlook(findings, outlook),
        )


def _gain(findings: Findings, baseline: str) -> Figure | str:
    names, losses = findings.ranking, findings.result.losses
    known = ~np.isnan(losses[baseline])
    if len(names) < 2 or not losses[baseline][known].any():
        return "There is no chart of gains: it needs two methods, and a baseline with some error."
    resamples, rmse = stationary_bootstrap(int(known.sum())), findings.result.scores["rmse"]
    base = np.maximum(losses[baseline][known][resamples].mean(axis=1), np.finfo(float).eps)
    figure, axes = canvas(1.4 + 0.2 * len(names))
    for row, name in enumerate(names):
        gain = 100 * (1 - rmse[name] / rmse[baseline])
        span = np.percentile(
            100 * (1 - np.sqrt(losses[name][known][resamples].mean(axis=1) / base)), [2.5, 97.5]
        )
        family = METHODS[name].family
        colour, marker = FAMILY_MARKS[family]
        if gain < WORST_SHOWN:
            axes.annotate(
                f"{gain:,.0f}%",
                (WORST_SHOWN, row),
                (7, 0),
                textcoords="offset points",
                va="center",
                fontsize=8,
            )
            axes.plot(WORST_SHOWN, row, "<", color=colour, ms=5)
        else:
            axes.plot(np.maximum(span, WORST_SHOWN), [row, row], color=colour)
            axes.plot(gain, row, marker, color=colour, ms=4.5, label=family)
    axes.axvline(0, color="#cccccc", zorder=0)
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=f"gain in RMSE over {baseline} (%)")
    handles = dict(zip(*axes.get_legend_handles_labels()[::-1]))
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=2)
    return figure


def _errors(findings: Findings) -> Figure:
    times, errors = findings.test_times, np.sqrt(findings.result.losses[findings.ranking[0]])
    figure, axes = canvas(3.5)
    axes.plot(times, errors, color=BLUE)
    worst = [i for i in np.argsort(-errors, kind="stable")[:4] if errors[i] == errors[i]]
    for index, marker, label in zip(worst, "os^D", findings.format(times[worst])):
        axes.plot(times[index], errors[index], marker, color=RED, mfc="none", ms=6, label=label)
    axes.set_ylabel(f"RMSE ({findings.study.report.unit} per route)")
    axes.set_ylim(bottom=0)
    time_axis(axes, times)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _busiest(findings: Findings) -> tuple[np.ndarray, ...]:
    totals = np.nansum(findings.result.actual, axis=0)
    return np.unravel_index(np.argsort(-totals.ravel(), kind="stable")[:3], totals.shape)


def _panels(findings: Findings, past: int) -> tuple[Figure, list[Axes]]:
    """A panel for each of the busiest routes, with its latest periods drawn."""
    routes, times = list(zip(*_busiest(findings))), findings.times[-past:]
    figure, grid = canvas(1.1 + 1.3 * len(routes), len(routes), sharex=True, squeeze=False)
    for axes, (i, j) in zip(grid.flat, routes):
        axes.plot(
            times, findings.panel.values[-past:, i, j], ".", color="black", ms=3, zorder=3, label="actual"
        )
        axes.set_title(f"{short(findings.origins[i], 26)} \u2192 {short(findings.destinations[j], 26)}")
        axes.set_ylabel(findings.study.report.unit)
        time_axis(axes, times)
    return figure, list(grid.flat)


def _overlay(
    figure: Figure, panels: list[Axes], times: np.ndarray, mean: np.ndarray, bounds: np.ndarray | None
) -> Figure:
    """`mean` is (periods, routes); `bounds` is (2, levels, periods, routes)."""
    for route, axes in enumerate(panels):
        axes.plot(
            times, mean[:, route], color=BLUE, marker="o" if len(times) < 10 else None, ms=3, label="forecast"
        )
        for level, opacity, lower, upper in (
            zip(LEVELS, (0.3, 0.15), *bounds[..., route]) if bounds is not None else ()
        ):
            draw = axes.fill_between if len(times) > 1 else axes.vlines
            draw(
                times,
                lower,
                upper,
                color=BLUE,
                alpha=opacity,
                lw=0 if len(times) > 1 else 8,
                label=f"{level}%",
            )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _routes(findings: Findings, name: str) -> Figure:
    result, (i, j) = findings.result, _busiest(findings)
    past = min(RECENT, len(result.actual))
    bounds = None
    if name in result.warm_up.forecasts:
        recent = islice(result.bands(name), len(result.actual) - past, None)
        bounds = np.stack([[bound[:, 0, i, j] for bound in pair] for pair in recent], axis=2)
    return _overlay(
        *_panels(findings, past), findings.times[-past:], result.forecasts[name][-past:, 0, i, j], bounds
    )


def _outlook(findings: Findings, outlook: Outlook) -> Figure:
    i, j = _busiest(findings)
    bounds = np.array([outlook.lower[..., i, j], outlook.upper[..., i, j]])
    return _overlay(
        *_panels(findings, max(20, 3 * len(outlook.mean))), outlook.times, outlook.mean[:, i, j], bounds
    )

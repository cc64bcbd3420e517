"""Figures of the forecasts: who wins, when they fail, and what comes next."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from matplotlib.figure import Figure

from dmfm.evaluation.outlook import Outlook
from dmfm.figures import forecasts
from dmfm.figures.drawing import BLUE, RED, Plate, canvas, time_axis
from dmfm.models.protocol import LEVELS
from dmfm.report.findings import Findings

RECENT = 80  # periods shown for a route


def forecast_plates(findings: Findings) -> Iterator[Plate]:
    ranking = findings.ranking
    baseline = findings.result.baseline
    caption = f"How far each method's RMSE is below that of {baseline}, with 95% block-bootstrap intervals."
    if len(ranking) > 1 and np.nansum(findings.result.losses[baseline]) > 0:
        yield Plate("gain", caption, findings.result.plot())
    yield Plate(
        "errors",
        f"The error of {ranking[0]} in each test {findings.period}; the worst are named.",
        _errors(findings),
    )
    banded = next((name for name in ranking if name in findings.result.warm_up.forecasts), ranking[0])
    intervals = ", with 80% and 95% intervals" if banded in findings.result.warm_up.forecasts else ""
    yield Plate(
        "routes",
        f"One-step forecasts by {banded} on the busiest routes{intervals}.",
        _routes(findings, banded),
    )
    if outlook := findings.outlook:
        yield Plate(
            "outlook",
            f"The forecast by {outlook.method} on the busiest routes, with 80% and 95% intervals.",
            _outlook(findings, outlook),
        )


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


def _routes(findings: Findings, name: str) -> Figure:
    result, (i, j) = findings.result, forecasts.busiest(findings.result.actual)
    past, bounds = min(RECENT, len(result.actual)), {}
    if name in result.warm_up.forecasts:
        recent = islice(result.bands(name), len(result.actual) - past, None)
        by_level = np.stack([[bound[:, 0, i, j] for bound in pair] for pair in recent], axis=2).swapaxes(0, 1)
        bounds = dict(zip(LEVELS, by_level))
    return _on_busiest(
        findings,
        past,
        forecasts.Path(findings.times[-past:], result.forecasts[name][-past:, 0, i, j], bounds),
    )


def _outlook(findings: Findings, outlook: Outlook) -> Figure:
    i, j = forecasts.busiest(findings.result.actual)
    bounds = dict(zip(LEVELS, zip(outlook.lower[..., i, j], outlook.upper[..., i, j])))
    return _on_busiest(
        findings, max(20, 3 * len(outlook.mean)), forecasts.Path(outlook.times, outlook.mean[:, i, j], bounds)
    )


def _on_busiest(findings: Findings, past: int, path: forecasts.Path) -> Figure:
    places, shown = (findings.origins, findings.destinations), forecasts.busiest(findings.result.actual)
    return forecasts.routes(
        findings.times[-past:], findings.panel.values[-past:], places, shown, path, findings.study.report.unit
    )

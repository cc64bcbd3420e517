"""Gather what the page shows, and fill in its template."""

from base64 import b64encode
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dmfm import __version__
from dmfm.arrays import Array
from dmfm.checks.finding import Finding
from dmfm.checks.unusual import UnusualPeriod, UnusualRoute, unusual_periods, unusual_routes
from dmfm.forecast.effects import USUAL
from dmfm.forecast.tables import ForecastTables
from dmfm.publish.issued import grid_of, read_issued_forecasts
from dmfm.publish.status import Status
from dmfm.report.content import LabelledPanel, is_case_study
from dmfm.report.geography import Geography, has_geography
from dmfm.report.page import display, published
from dmfm.report.page.comparison import Comparison
from dmfm.report.page.explorer import Explorer, link
from dmfm.report.page.notice import PAGE, by_title, needs_action, notice, write_with_notice
from dmfm.report.page.opening import Opening
from dmfm.report.scorecard import percent

MOST_UNUSUAL = 6
# This order fills two columns evenly. The charts and the map replace the other figures.
FIGURES = ("gain", "errors", "loadings-origins", "totals", "detrended", "loadings-destinations")


@dataclass(frozen=True, eq=False, kw_only=True)
class Page:
    """The report's web page.

    Attributes
    ----------
    labelled : the series that the published `forecast` saw, or else the newest
    folder : holds the published files, and `backtest_folder` the comparison's
    stands : whether the page that is in the folder stays as it is, under the reasons for a hold
    """

    labelled: LabelledPanel
    status: Status
    forecast: ForecastTables | None
    warnings: list[Finding]
    geography: Geography | str
    folder: Path
    backtest_folder: Path
    stands: bool
    comparison: Comparison | None = None

    def write(self, path: Path) -> None:
        if self.stands:
            write_with_notice(self.folder / PAGE, self.status, path)
        else:
            text = _template().render(page=self, notice=notice(self.status), version=__version__)
            path.write_text(text, encoding="utf-8")

    @property
    def opens_with_comparison(self) -> bool:
        is_wanted = is_case_study(self.labelled.study) or not self.forecast
        return is_wanted and bool(self.comparison and self.comparison.headline)

    @cached_property
    def opening(self) -> Opening | None:
        return Opening(self.labelled, self.forecast) if self.forecast else None

    def names(self, times: np.ndarray, with_year: bool = False) -> list[display.PeriodName]:
        return display.period_names(self.labelled.panel.calendar.period, times, with_year)

    def warnings_that(self, need_action: bool) -> dict[str, list[Finding]]:
        (last,) = self.labelled.format(self.labelled.times[-1:])
        return by_title(each for each in self.warnings if needs_action(each, last) == need_action)

    @property
    def is_comparison_behind(self) -> bool:
        return bool(
            self.comparison and self.comparison.until in self.labelled.format(self.labelled.times[:-1])
        )

    @cached_property
    def tested_method(self) -> str | None:
        """The method whose backtest forecasts are shown, or None if no backtest used the current periods."""
        if not self.comparison or self.comparison.grid != grid_of(self.labelled.panel):
            return None
        ranking = self.comparison.ranking
        return self.forecast.method if self.forecast and self.forecast.method in ranking else ranking[0]

    @cached_property
    def explorer(self) -> Explorer:
        method = self.tested_method
        return Explorer(
            labelled=self.labelled,
            forecast=self.forecast,
            geography=self.geography,
            stock=published.read_stock(self.folder),
            issued=read_issued_forecasts(self.folder),
            backtest=(self.backtest_folder / "forecasts.parquet", method) if method else None,
            linked=[route[:2] for route in self.unusual_routes or ()],
        )

    @cached_property
    def sums(self) -> list[published.ShownSum]:
        if not self.forecast:
            return []
        return [published.shown_sum(self.folder, name, self.forecast.method) for name in self.status.sums]

    @cached_property
    def scores(self) -> dict[str, list[dict[str, Any]]]:
        return published.shown_scores(self.folder) if self.forecast else {}

    @cached_property
    def effects(self) -> dict[str, Array]:
        """The usual trips and each effect that moves the forecast, or nothing if none does."""
        effects = self.forecast.effects if self.forecast else {}
        moving = {name: trips for name, trips in effects.items() if name != USUAL and trips.round(2).any()}
        return moving and {USUAL: effects[USUAL]} | moving

    @cached_property
    def unusual_periods(self) -> list[UnusualPeriod]:
        return unusual_periods(self.labelled.panel, self.labelled.times[0])[::-1][:MOST_UNUSUAL]

    @cached_property
    def unusual_routes(self) -> list[UnusualRoute] | None:
        return unusual_routes(self.labelled.panel, self.labelled.routes.listed, MOST_UNUSUAL)

    def link(self, route: UnusualRoute) -> str:
        return link(self.labelled, route.origin, route.destination)

    @property
    def outlines(self) -> list[tuple[bool, str]]:
        """The SVG path of each zone on the map, after whether it is one of the series' places."""
        outlines = self.geography.outlines if isinstance(self.geography, Geography) else []
        return [(is_chosen, "".join(map(_as_path, rings))) for is_chosen, rings in outlines]

    @property
    def why_no_map(self) -> str:
        """The reason why there is no map, or an empty string if the study does not ask for one."""
        reason = self.geography if isinstance(self.geography, str) else ""
        return reason if reason and has_geography(self.labelled.study) else ""

    @cached_property
    def figures(self) -> dict[str, tuple[str, str]]:
        """The caption and the base64-encoded PNG of each figure."""
        captions = self.comparison.captions if self.comparison else {}
        paths = {name: self.backtest_folder / "figures" / f"{name}.png" for name in FIGURES}
        return {
            name: (captions[name], b64encode(path.read_bytes()).decode())
            for name, path in paths.items()
            if name in captions and path.exists()
        }


def _as_path(ring: Array) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring) + "Z"


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "amount": display.amount,
        "signed": display.signed,
        "moment": display.moment_name,
        "dated": display.with_weekday,
        "percent": lambda share: "" if np.isnan(share) else percent(share),
    }
    environment.globals["interval"] = display.interval
    return environment.get_template(PAGE)

"""Gather what the page shows, and fill in its template."""

import csv
from base64 import b64encode
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dmfm import __version__
from dmfm.checks.finding import Finding
from dmfm.checks.unusual import MOST_JUDGED, UnusualPeriod, UnusualRoute, unusual_periods, unusual_routes
from dmfm.publish.issued import IssuedForecast, grid_of, read_issued_forecasts
from dmfm.report.content import LabelledPanel, is_case_study
from dmfm.report.geography import FRAME, Geography, has_geography
from dmfm.report.page.comparison import Comparison
from dmfm.report.page.explorer import Explorer, link, recent_periods, rounded
from dmfm.report.page.flow_map import FlowMap, flow_map
from dmfm.report.page.place_view import PlaceView, read_places
from dmfm.report.page.published import ComingForecast, SeriesOrder, read_coming, read_past
from dmfm.time.periods import DAILY

PAGE = "index.html"
MOST_UNUSUAL = 6
# This order fills two columns evenly. The explorer and the map replace the other figures.
FIGURES = ("gain", "errors", "loadings-origins", "totals", "detrended", "loadings-destinations")


@dataclass(frozen=True, eq=False)
class Page:
    """The report's web page: it gathers the series, findings and forecasts, and writes index.html."""

    labelled: LabelledPanel
    holds: list[Finding]
    warnings: list[Finding]
    geography: Geography | str
    folder: Path  # holds the published forecasts
    backtest_folder: Path  # holds the comparison's figures and forecasts
    comparison: Comparison | None = None

    def write(self, path: Path) -> None:
        library = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
        text = _template().render(page=self, library=library, frame=FRAME, version=__version__)
        path.write_text(text, encoding="utf-8")

    @property
    def opens_with_comparison(self) -> bool:
        is_wanted = is_case_study(self.labelled.study) or not self.coming
        return is_wanted and bool(self.comparison and self.comparison.headline)

    @cached_property
    def _issued(self) -> list[IssuedForecast]:
        return read_issued_forecasts(self.folder)

    @cached_property
    def _order(self) -> SeriesOrder:
        return SeriesOrder(self.labelled.panel, self.labelled.routes.listed)

    @cached_property
    def coming(self) -> ComingForecast | None:
        return read_coming(self.folder, self._order, self._issued)

    @cached_property
    def tested_method(self) -> str | None:
        """The method whose backtest forecasts are shown, or None if no backtest used the current periods."""
        if not self.comparison or self.comparison.grid != grid_of(self.labelled.panel):
            return None
        ranking = self.comparison.ranking
        return self.coming.method if self.coming and self.coming.method in ranking else ranking[0]

    @cached_property
    def explorer(self) -> Explorer:
        method, periods = self.tested_method, recent_periods(self.labelled, self.coming)
        backtest = (self.backtest_folder / "forecasts.parquet", method) if method else None
        past = read_past(self._order, periods, backtest, self._issued)
        linked = [route[:2] for route in self.unusual_routes or ()]
        return Explorer(self.labelled, self._order, past, self.coming, linked)

    @cached_property
    def places(self) -> PlaceView | None:
        """The published forecast of each place's departures and arrivals, or None if there is none."""
        if (
            not self.coming
            or np.isnan(values := read_places(self.folder, self.labelled, len(self.coming.times))).all()
        ):
            return None
        return PlaceView(self.labelled, self._order, self.coming, values, self.geography)

    @property
    def opens_with_places(self) -> bool:
        """Whether the page shows places before routes, as it does when most route counts are zero."""
        return self.labelled.panel.counts.is_mostly_empty()

    @property
    def trust(self) -> str:
        """A statement of how accurate the published method has been."""
        assert self.coming
        if self.comparison and self.coming.method == self.tested_method:
            return self.comparison.trust[self.coming.method]
        rmse = self._issued[-1].metadata.rehearsal_rmse if self._issued else None
        if rmse is None:
            return ""
        return (
            f"Rehearsed one step ahead on the latest {self.labelled.period}s, {self.coming.method} had a "
            f"typical error (RMSE) of {_amount(rmse)} {self.labelled.study.report.unit} a route."
        )

    @cached_property
    def live(self) -> list[dict[str, float]]:
        """The scores of the published forecasts against the actual counts, as the rows of live.csv."""
        try:
            with (self.folder / "live.csv").open(encoding="utf-8") as file:
                rows = csv.DictReader(file)
                return [{name: float(cell or "nan") for name, cell in row.items()} for row in rows]
        except (FileNotFoundError, ValueError):
            return []

    @property
    def judged(self) -> tuple[str, int, str]:
        """The unit checked for unusual totals, such as "day", how many are checked, and the last's label."""
        labelled = self.labelled
        if labelled.panel.times is None or not labelled.panel.calendar.period.is_intraday:
            last = labelled.format(labelled.times[-1:])[0]
            return labelled.period, min(MOST_JUDGED, len(labelled.times)), last
        days = np.unique(DAILY.floor(labelled.panel.times))
        return "day", min(MOST_JUDGED, len(days)), DAILY.labels(days[-1:])[0]

    @property
    def unusual_periods(self) -> list[UnusualPeriod]:
        return unusual_periods(self.labelled.panel, self.labelled.times[0])[::-1][:MOST_UNUSUAL]

    @cached_property
    def unusual_routes(self) -> list[UnusualRoute] | None:
        return unusual_routes(self.labelled.panel, self._order.routes, MOST_UNUSUAL)

    def link(self, route: UnusualRoute) -> str:
        return link(self.labelled, route.origin, route.destination)

    @cached_property
    def map(self) -> FlowMap | None:
        if isinstance(self.geography, str):
            return None
        return flow_map(self.labelled, self.geography, self._order.routes, self.explorer.means)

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


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["amount"] = _amount
    return environment.get_template(PAGE)


def _amount(value: float | None) -> str:
    """Format a number for the page: whole, or with two decimals. None and NaN give ""."""
    if np.isnan(shown := float(rounded(np.array(value, float)))):
        return ""
    return f"{shown:,.{0 if shown.is_integer() else 2}f}"

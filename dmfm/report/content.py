"""Everything that a report shows, and the sentences that sum it up."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmfm.errors import some
from dmfm.evaluation.comparison import diebold_mariano, simple_rmses
from dmfm.evaluation.result import LEAST_COMPARED, Backtest, layout_of
from dmfm.forecast.tables import ForecastTables
from dmfm.ids import method_name
from dmfm.models.registry import BENCHMARK, PAPER_METHODS
from dmfm.series.panel import Panel
from dmfm.series.routes import RouteLayout, routes_of
from dmfm.study import builtin
from dmfm.study.builtin import PUBLISHED_RMSE
from dmfm.study.files import load_study
from dmfm.study.keys import DEFAULT_METHOD, Study
from dmfm.time.periods import DAILY, Times

CONFIDENCE_SET = 0.1  # the p-value from which a method is in the set
FEW_PERIODS = 30  # below this, the set excludes methods too readily
MOST_NAMED = 3
NEARLY_ALL = 0.995  # a share above this gets decimals


class Wording(NamedTuple):
    """The score column that ranks the methods, and the phrases with which the report describes it."""

    column: str
    result: str  # a template for the winner's score


WORDING = {
    "rmse": Wording("rmse_counts", "an RMSE of {} {unit} per route and {period}"),
    "deviance": Wording("deviance", "a Poisson deviance of {} over all routes"),
}


@dataclass(frozen=True, eq=False)
class LabelledPanel:
    """An origin-destination series with its study's settings and the display names of its places."""

    study: Study
    panel: Panel
    names: dict[str, str]

    @property
    def simulated(self) -> bool:
        return self.panel.provenance.simulated

    @property
    def unverified(self) -> bool:
        """Whether any file came from --source instead of the study's address, without a matching checksum."""
        inputs = self.panel.provenance.inputs
        return any(f.replaced and self.study.source.pinned(f.name) != f.checksum for f in inputs)

    @property
    def times(self) -> Times | np.ndarray:
        return self.panel.stamps

    @property
    def period(self) -> str:
        calendar = self.panel.calendar
        if self.panel.times is None:
            return "period"
        is_business_day = calendar.period == DAILY and calendar.days == "business"
        return "business day" if is_business_day else calendar.period.noun

    @cached_property
    def origins(self) -> list[str]:
        return [self.names.get(place, place) for place in self.panel.origins]

    @cached_property
    def destinations(self) -> list[str]:
        return [self.names.get(place, place) for place in self.panel.destinations]

    @cached_property
    def routes(self) -> RouteLayout:
        """The routes that a forecast from this series lists."""
        return routes_of(self.panel.counts)

    def format(self, times: Times | np.ndarray) -> list[str]:
        return self.panel.calendar.period.labels(times)

    def statement(self) -> str:
        """Return a description of the data: its provenance, size and time span."""
        panel, description = self.panel, self.study.report.description
        if self.simulated:
            nature = f"Simulated data. {description}"
        elif self.unverified:
            source = "the files came from --source, not the study's own address"
            nature = f"Unverified data: {source}, and may be stand-ins."
        else:
            nature = description or "Data as supplied, not simulated by dmfm."
        first, last = self.format(self.times[[0, -1]])
        clock = part_of_day(panel.calendar.hours) or "all hours"
        length, rows, columns = panel.counts.shape
        size = f"{rows} origins by {columns} destinations"
        return f"{nature.strip()} {size}; {length:,} {self.period}s from {first} to {last}; {clock}."

    def coverage(self) -> str:
        """Return a sentence on the share of trips that the series covers and the share of empty cells."""
        trips, unit, sentence = self.panel.provenance.trips, self.study.report.unit, self._emptiness()
        if not trips or not trips.everywhere:
            return sentence
        rest = f", and {trips.pool} has the rest" if trips.pool else ""
        return f"The named places cover {trips.named / trips.everywhere:.0%} of the {unit}{rest}; {sentence}"

    def _emptiness(self) -> str:
        counts = self.panel.counts
        (origins, destinations), in_use = counts.gaps(), counts.routes_in_use()
        known = (~origins.T * np.float32(1)) @ ~destinations  # the periods, for each route
        cells = known.ravel()[in_use].sum(dtype=float)
        empty = (cells - np.count_nonzero(np.abs(counts.stored) > 0)) / max(cells, 1)
        share = f"{empty:.2%}" if empty > NEARLY_ALL else f"{empty:.0%}"
        sentence = f"{share} of the cells of the routes in use are empty."
        return f"{sentence} {self.routes.describe(counts, self.study.report.unit)}".strip()


@dataclass(frozen=True, eq=False)
class ReportContent(LabelledPanel):
    """All that a report is made from: the series, its place names, the backtest and the forecast."""

    result: Backtest
    forecast: ForecastTables | None
    warnings: list[str]
    command: str

    @property
    def test_times(self) -> Times | np.ndarray:
        return self.times[-len(self.result.actual) :]

    @cached_property
    def tested_routes(self) -> RouteLayout:
        return layout_of(self.result)

    @property
    def wording(self) -> Wording:
        return WORDING[self.tested_routes.criterion]

    @cached_property
    def ranking(self) -> list[str]:
        return self.result.ranking

    @property
    def has_papers_methods(self) -> bool:
        """Whether any was scored. Otherwise its scale and its families mean nothing to the reader."""
        return bool(PAPER_METHODS.keys() & self.result.forecasts.keys())

    @cached_property
    def published(self) -> dict[str, float]:
        """The paper's RMSEs by method, if this is the paper's study with its backtest settings unchanged."""
        name = self.study.argument
        if name not in PUBLISHED_RMSE:
            return {}
        ignored = {"methods", "horizon"}
        own, used = (study.backtest.model_dump(exclude=ignored) for study in (load_study(name), self.study))
        return PUBLISHED_RMSE[name] if own == used else {}

    def headline(self) -> str:
        return " ".join(filter(None, [self.caveat, self._winner(), self._published_method()]))

    @cached_property
    def caveat(self) -> str:
        """A warning if a naive forecast does as well as the best method, or else an empty string."""
        best = self.result.scores["rmse_counts"].min()
        simple = simple_rmses(self.panel.counts, self.tested_routes, len(self.result.actual))
        unbeaten = [f"{name} ({number(rmse)})" for name, rmse in simple.items() if best >= rmse]
        return f"No method beats forecasting {' or '.join(unbeaten)}." if unbeaten else ""

    def _winner(self) -> str:
        best, *others = self.ranking
        scores, unit = self.result.accuracy[best], self.study.report.unit
        error = self.wording.result.format(number(scores[self.wording.column]), unit=unit, period=self.period)
        if not others:
            return f"{best}, the only method scored, has {error}."
        lead = self._describe_lead(best, others[0], "the runner-up")
        return f"{best} forecasts best, with {error}: {lead}. {self._verdict()}"

    def _verdict(self) -> str:
        """Return a sentence on whether the best method's lead is significant, by the model confidence set."""
        p_values = self.result.scores["mcs_pvalue"][self.ranking[1:]]
        if p_values.isna().all():
            return "The test periods are too few to tell whether that lead is real."
        if rivals := some(list(p_values.index[p_values >= CONFIDENCE_SET]), MOST_NAMED):
            return f"That lead is not significant: the 90% confidence set also has {rivals}."
        periods = len(self.test_times)
        doubt = f", though on only {periods} periods" if periods < FEW_PERIODS else ""
        return f"That lead is significant{doubt}: no other method is in the 90% confidence set."

    def _published_method(self) -> str:
        """Return a sentence on which method makes the published forecast, or "" if it is the best one."""
        method, best = self.study.forecast_method, self.ranking[0]
        if method == best:
            return ""
        if self.study.forecast.method:
            return f"Forecasts are published by {method}, as method in [forecast] says."
        reason = "the default" if method == DEFAULT_METHOD else "the first of the study's methods"
        entry = next((each for each in self.study.backtest.methods or () if method_name(each) == best), best)
        remedy = f'to change that, set method = "{entry}" in [forecast]'
        return f"Forecasts are published by {method}, {reason}; {remedy}."

    def paper_line(self) -> str:
        """Return a sentence on how the paper's own methods rank, unless the headline already says it."""
        ranked = [name for name in self.ranking if name in PAPER_METHODS]
        if len(ranked) < 2 or ranked[:2] == self.ranking[:2]:
            return ""
        rival, role = (BENCHMARK, "the paper's model") if BENCHMARK in ranked[1:] else (ranked[1], "the next")
        lead = self._describe_lead(ranked[0], rival, role)
        return f"Of the paper's methods, {ranked[0]} is best: {lead}{self._pairwise_test(ranked[0], rival)}."

    def _describe_lead(self, better: str, worse: str, role: str) -> str:
        error = self.result.scores[self.wording.column]
        return f"{1 - error[better] / error[worse] if error[worse] else 0:.1%} below {worse}, {role}"

    def _pairwise_test(self, better: str, worse: str) -> str:
        losses = self.result.losses
        own, rival = (loss[~np.isnan(loss)] for loss in (losses[better], losses[worse]))
        if len(own) < LEAST_COMPARED or np.isnan(p_value := diebold_mariano(own, rival)[1]):
            return ""
        return f" (Diebold-Mariano {'p < 0.001' if p_value < 0.001 else f'p = {p_value:.3f}'})"


def is_case_study(study: Study) -> bool:
    """Say whether it is a built-in study on real data, which is run for its comparison of methods."""
    return study.argument in builtin.names() and study.source.simulate is None


def busiest_places(sizes: np.ndarray, most: int) -> list[np.ndarray]:
    """Given trips as (origins, destinations), return the indices of the `most` busiest on each axis."""
    return [np.sort(np.argsort(-sizes.sum(axis=1 - side), kind="stable")[:most]) for side in (0, 1)]


def part_of_day(hours: tuple[int, int]) -> str:
    """Return a text such as "07:00 to 10:00", or "" for the whole day."""
    start, end = hours
    return "" if (start, end) == (0, 24) else f"{start:02d}:00 to {end:02d}:00"


def number(value: float) -> str:
    """Format a number with no decimals from 1,000 up, two from 1 up, and three below. NaN gives ""."""
    if np.isnan(value):
        return ""
    return f"{value:,.{0 if abs(value) >= 1000 else 2 if abs(value) >= 1 else 3}f}"

"""Everything that a report shows, and the sentences that sum it up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmfm.errors import some
from dmfm.estimation.arrays import cells_in_use
from dmfm.evaluation.ahead import ForecastResult
from dmfm.evaluation.comparison import diebold_mariano, simple_rmses
from dmfm.evaluation.result import LEAST_COMPARED, Backtest
from dmfm.models.registry import BENCHMARK, PAPER_METHODS
from dmfm.series.panel import Panel, is_sparse_panel
from dmfm.series.routes import RANKED_PERIODS, RouteList
from dmfm.series.sparse import nansum, stored_values
from dmfm.study import builtin
from dmfm.study.builtin import PUBLISHED_RMSE
from dmfm.study.files import load_study
from dmfm.study.keys import DEFAULT_METHOD, Study
from dmfm.time.periods import DAILY, Times

CONFIDENCE_SET = 0.1  # the p-value from which a method is in the set
FEW_PERIODS = 30  # below this, the set excludes methods too readily
MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class LabelledPanel:
    """A panel with its study and the display names of its places."""

    study: Study
    panel: Panel
    names: dict[str, str]

    @property
    def simulated(self) -> bool:
        return self.panel.provenance.simulated

    @property
    def unverified(self) -> bool:
        """Whether files came from elsewhere than the study says, with no checksum to vouch for them."""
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
    def routes(self) -> RouteList:
        """The routes that a forecast from this series lists."""
        return RouteList.of(self.panel.values)

    def format(self, times: Times | np.ndarray) -> list[str]:
        return list(map(str, times)) if self.panel.times is None else self.panel.calendar.period.labels(times)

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
        hours = panel.calendar.hours
        clock = "all hours" if hours == (0, 24) else f"{hours[0]:02d}:00 to {hours[1]:02d}:00"
        length, rows, columns = panel.values.shape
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
        values = self.panel.values
        if not is_sparse_panel(self.panel):
            in_use = cells_in_use(values)
            empty = ((values == 0) & in_use).sum() / max((~np.isnan(values) & in_use).sum(), 1)
            return f"{empty:.0%} of the cells of the routes in use are empty."
        recent, listed = values[-RANKED_PERIODS:], self.routes.listed
        share = np.nansum(listed.counts(recent)) / (nansum(recent) or 1)
        return (
            f"{1 - len(stored_values(values)) / values.size:.2%} of the cells are empty. The route files "
            f"list {len(listed.origin):,} routes, with {share:.0%} of the recent {self.study.report.unit}, "
            "and pool the rest by origin."
        )


@dataclass(frozen=True, eq=False)
class ReportContent(LabelledPanel):
    result: Backtest
    forecast: ForecastResult | None
    warnings: list[str]
    command: str

    @property
    def test_times(self) -> Times | np.ndarray:
        return self.times[-len(self.result.actual) :]

    @cached_property
    def ranking(self) -> list[str]:
        return self.result.ranking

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
        return " ".join(filter(None, [self.caveat(), self._winner(), self._published_method()]))

    def caveat(self) -> str:
        """Return a warning if a naive forecast does as well as the best method, or else an empty string."""
        if self.result.routes:  # the seasonal mean is among its methods
            return ""
        best = self.result.scores["rmse_counts"].min()
        simple = simple_rmses(self.panel.values, len(self.result.actual))
        unbeaten = [f"{name} ({number(rmse)})" for name, rmse in simple.items() if best >= rmse]
        return f"No method beats forecasting {' or '.join(unbeaten)}." if unbeaten else ""

    def _winner(self) -> str:
        best, *others = self.ranking
        scores, unit = self.result.accuracy[best], self.study.report.unit
        error = f"an RMSE of {number(scores['rmse_counts'])} {unit} per route and {self.period}"
        if self.result.routes:
            error = f"a Poisson deviance of {number(scores['deviance'])} over all routes"
        if not others:
            return f"{best}, the only method scored, has {error}."
        lead = self._describe_lead(best, others[0], "the runner-up")
        return f"{best} forecasts best, with {error}: {lead}. {self._verdict()}"

    def _verdict(self) -> str:
        """Say whether the winner's lead is real, by the table's own model confidence set."""
        p_values = self.result.scores["mcs_pvalue"][self.ranking[1:]]
        if p_values.isna().all():
            return "The test periods are too few to tell whether that lead is real."
        if rivals := some(list(p_values.index[p_values >= CONFIDENCE_SET]), MOST_NAMED):
            return f"That lead is not significant: the 90% confidence set also has {rivals}."
        periods = len(self.test_times)
        doubt = f", though on only {periods} periods" if periods < FEW_PERIODS else ""
        return f"That lead is significant{doubt}: no other method is in the 90% confidence set."

    def _published_method(self) -> str:
        """Say which method makes the published forecast and why, if it is not the winner."""
        method, best = self.study.forecast_method, self.ranking[0]
        if method == best:
            return ""
        if self.study.forecast.method:
            return f"Forecasts are published by {method}, as method in [forecast] says."
        reason = "the default" if method == DEFAULT_METHOD else "the first of the study's methods"
        remedy = f'to change that, set method = "{best}" in [forecast]'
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
        error = self.result.scores["deviance" if self.result.routes else "rmse"]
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
    """Return the sorted indices of the `most` busiest origins, and those of the busiest destinations."""
    return [np.sort(np.argsort(-sizes.sum(axis=1 - side), kind="stable")[:most]) for side in (0, 1)]


def number(value: float) -> str:
    """Format a number to about four significant figures, with no exponent."""
    if np.isnan(value):
        return ""
    return f"{value:,.{0 if abs(value) >= 1000 else 2 if abs(value) >= 1 else 3}f}"

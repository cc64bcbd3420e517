"""The page's first screen: the forecast, and why it is high or low."""

from dataclasses import dataclass

import numpy as np

from dmfm.forecast.calibration import Estimates
from dmfm.forecast.effects import USUAL
from dmfm.forecast.tables import ForecastTables
from dmfm.report.content import LabelledPanel, part_of_day
from dmfm.report.page.display import amount, period_names, signed
from dmfm.time.periods import DAY, MONTHS_A_YEAR

NOTABLE = 0.005  # the share of the forecast from which an effect or a change is named


@dataclass(frozen=True)
class Total:
    """The trips on all routes in some span, with their 80% interval."""

    span: str
    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Opening:
    labelled: LabelledPanel
    forecast: ForecastTables

    @property
    def whole(self) -> Total:
        return self._total(self.forecast.whole, self.forecast.times)

    @property
    def lead(self) -> Total:
        """The next period's total; or the whole horizon's, where a period is shorter than a day."""
        is_whole = self._steps == len(self.forecast.times) > 1
        return self.whole if is_whole else self._total(self.forecast.totals, self.forecast.times[:1])

    @property
    def has_more(self) -> bool:
        return self._steps < len(self.forecast.times)

    def reasons(self) -> str:
        """Return a sentence or two on how the lead compares with the last like span, and what moves it."""
        if not self.lead.mean:
            return "None are expected, as in a closure or a season off."
        return " ".join(filter(None, [self._against_the_last(), self._effects()]))

    @property
    def _steps(self) -> int:
        return len(self.forecast.times) if self.labelled.panel.calendar.period.is_intraday else 1

    def _total(self, estimates: Estimates, times: np.ndarray) -> Total:
        calendar = self.labelled.panel.calendar
        first, last = period_names(calendar.period, times[[0, -1]])
        hours = "" if calendar.period.is_intraday else part_of_day(calendar.hours)
        span = ", ".join(filter(None, [first.through(last), hours]))
        return Total(span, *(float(part.flat[0]) for part in estimates))

    def _against_the_last(self) -> str:
        panel, times = self.labelled.panel, self.forecast.times[: self._steps]
        if panel.times is None:
            return ""
        period = panel.calendar.period
        if period.unit == "M":
            earlier, then = (times.astype("M8[M]") - MONTHS_A_YEAR).astype(times.dtype), "a year before"
        else:
            earlier, then = times - 7 * DAY, "a week before"
        found = np.flatnonzero(np.isin(panel.times, earlier) & ~panel.is_gap)
        if len(found) < len(times) or not (before := float(panel.counts[found].total())) > 0:
            return ""
        change = self.lead.mean / before - 1
        if abs(change) < NOTABLE:
            return f"That is as many as {then}."
        return (
            f"That is {abs(change):.0%} {'more' if change > 0 else 'fewer'} than {then} ({amount(before)})."
        )

    def _effects(self) -> str:
        effects = {name: float(each[: self._steps].sum()) for name, each in self.forecast.effects.items()}
        usual, least = effects.pop(USUAL), NOTABLE * abs(self.lead.mean)
        measures = self.labelled.study.regressors.columns if self.labelled.study.regressors else ()
        moves = [
            f"{'the expected ' * (name in measures)}{name} ({signed(trips)})"
            for name, trips in sorted(effects.items(), key=lambda effect: -abs(effect[1]))
            if abs(trips) > least
        ]
        if moves:
            return f"The usual level is {amount(usual)}, which is moved by {', '.join(moves)}."
        return "No holiday, event or weather that the study knows of moves it."

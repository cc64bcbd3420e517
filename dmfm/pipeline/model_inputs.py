"""The inputs of the backtest and of the forecast, and the key that says whether a stored result fits them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.checks.freshness import Dataset
from dmfm.evaluation.ahead import forecast_ahead
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.tables import ForecastTables
from dmfm.models.own import resolved
from dmfm.models.selection import Settings
from dmfm.pipeline.store import MODEL_CODE
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.series.closures import skipped_by_the_clock
from dmfm.series.counts import changed
from dmfm.series.history import History, known_doubts
from dmfm.series.panel import Panel, followed_by_gaps
from dmfm.study.keys import Study
from dmfm.time.periods import Times


@dataclass(frozen=True, eq=False)
class ModelInputs:
    history: History
    settings: Settings
    closed: Times = field(default_factory=lambda: np.zeros(0, "M8[s]"))

    @classmethod
    def of_backtest(cls, dataset: Dataset) -> Self:
        regressors = None if dataset.regressors is None else dataset.regressors[: len(dataset.panel.counts)]
        return cls(_history(dataset, dataset.settled, regressors), _settings(dataset.study))

    @classmethod
    def of_forecast(cls, dataset: Dataset) -> Self:
        """A closure of the whole network just after the data is added as gaps, so the horizon follows it."""
        study, panel = dataset.study, dataset.trusted
        horizon = study.forecast_horizon(panel.calendar, len(panel.counts))
        settings = replace(
            _settings(study),
            methods=resolved([study.forecast_entry], study.path(".")),
            horizon=horizon,
            last=None,
            refit_every=1,
        )
        if panel.times is None:
            return cls(_history(dataset, panel, None), settings)
        (closed, coming), closures = dataset.coming, dataset.closures
        if study.source.timezone and panel.calendar.period.is_intraday:
            closures = closures + skipped_by_the_clock(coming, panel.calendar.period, study.source.timezone)
        history = _history(dataset, panel := followed_by_gaps(panel, closed), dataset.regressors)
        times = np.concatenate([panel.stamps, coming])
        return cls(
            changed(history, times=times, travel_times=panel.travel_times, closures=closures),
            settings,
            closed,
        )

    def forecast(self) -> tuple[ModelOutput, ForecastTables]:
        """Make the forecast. Its tables have zeros for the periods before the network reopens."""
        output = forecast_ahead(self.history, self.settings)
        return output, ForecastTables.of(output).after_zeros(self.closed)

    @property
    def doubts(self) -> list[Finding]:
        return known_doubts(self.history, self.settings.horizon)

    @cached_property
    def key(self) -> str:
        history, late = self.history, self.history.travel_times
        arrays = (*history.counts.arrays, history.times, history.regressors, *(late.arrays if late else ()))
        digests = [array_digest(array) for array in arrays if array is not None]
        labels = (
            history.calendar,
            history.places,
            history.closures,
            history.events,
            history.regressor_names,
            type(history.counts).__name__,
        )
        return fingerprint(code_version(*MODEL_CODE), digests, labels, self.settings)


def _history(dataset: Dataset, panel: Panel, regressors: np.ndarray | None) -> History:
    names = dataset.study.regressors.columns if dataset.study.regressors else None
    places = panel.origins, panel.destinations
    return History(
        panel.counts,
        panel.times,
        panel.calendar,
        regressors,
        places=places,
        regressor_names=names,
        events=dataset.events,
    )


def _settings(study: Study) -> Settings:
    keys = study.backtest.model_dump(exclude_none=True)
    if "methods" in keys:
        keys["methods"] = resolved(keys["methods"], study.path("."))
    return Settings(**keys)

"""The inputs of the backtest and of the forecast, and the key that says whether a stored result fits them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dmfm.checks.freshness import Dataset
from dmfm.ingest.assemble.labels import Spellings
from dmfm.models.selection import Settings
from dmfm.pipeline.store import MODEL_CODE
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.series.closures import Closure
from dmfm.series.counts import changed
from dmfm.series.history import History
from dmfm.series.panel import Panel
from dmfm.study.keys import SeriesSettings, Study, through
from dmfm.time.periods import SECOND, Times


@dataclass(frozen=True, eq=False)
class ModelInputs:
    history: History
    settings: Settings

    @classmethod
    def of_backtest(cls, dataset: Dataset) -> Self:
        regressors = None if dataset.regressors is None else dataset.regressors[: len(dataset.panel.counts)]
        return cls(_history(dataset.settled, regressors), _settings(dataset.study))

    @classmethod
    def of_forecast(cls, dataset: Dataset) -> Self:
        study, panel, length = dataset.study, dataset.trusted, len(dataset.panel.counts)
        method, horizon = study.forecast_method, study.forecast_horizon(panel.calendar, length)
        history = _history(panel, dataset.regressors)
        times = history.times_until(length + horizon)
        settings = replace(_settings(study), methods=[method], horizon=horizon, last=None, refit_every=1)
        closures = () if times is None else _closures(study.series, panel, times[length:])
        return cls(
            changed(history, times=times, travel_times=panel.travel_times, closures=closures), settings
        )

    @cached_property
    def key(self) -> str:
        history, late = self.history, self.history.travel_times
        arrays = (*history.counts.arrays, history.times, history.regressors, *(late.arrays if late else ()))
        digests = [array_digest(array) for array in arrays if array is not None]
        labels = history.calendar, history.places, history.closures, type(history.counts).__name__
        return fingerprint(code_version(*MODEL_CODE), digests, labels, self.settings)


def _history(panel: Panel, regressors: np.ndarray | None) -> History:
    places = panel.origins, panel.destinations
    return History(panel.counts, panel.times, panel.calendar, regressors, places=places)


def _settings(study: Study) -> Settings:
    return Settings(**study.backtest.model_dump(exclude_none=True))


def _closures(settings: SeriesSettings, panel: Panel, coming: Times) -> list[Closure]:
    """Return the study's closures that touch the coming periods, cut to those."""
    spellings = Spellings(panel.origins + panel.destinations, settings.merge, ())
    first, end, closures = coming[0], panel.calendar.period.end(coming)[-1], []
    for span in settings.closed:
        start = max(np.datetime64(span.start, "s"), first) if span.start else first
        stop = min(through(span.end) + SECOND, end) if span.end else end
        places = tuple(spellings.name(label) or "" for label in span.places or ())
        closures += [Closure(start, stop, places)] if start < stop else []
    return closures

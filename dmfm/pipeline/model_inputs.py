"""The inputs of the backtest and of the forecast, and the key that says whether a stored result fits them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dmfm.checks.freshness import Dataset
from dmfm.evaluation.ahead import OpenShares
from dmfm.evaluation.settings import Settings
from dmfm.ingest.assemble.labels import Spellings
from dmfm.pipeline.store import MODEL_CODE
from dmfm.runtime.code_version import code_version
from dmfm.runtime.files import array_digest, fingerprint
from dmfm.series.history import History
from dmfm.series.panel import Panel
from dmfm.series.sparse import as_arrays
from dmfm.study.keys import SeriesSettings, Study
from dmfm.time.periods import Times


@dataclass(frozen=True, eq=False)
class ModelInputs:
    history: History
    settings: Settings
    open_shares: OpenShares | None = None

    @classmethod
    def of_backtest(cls, dataset: Dataset) -> Self:
        regressors = None if dataset.regressors is None else dataset.regressors[: len(dataset.panel.values)]
        return cls(_history(dataset.settled, regressors), _settings(dataset.study))

    @classmethod
    def of_forecast(cls, dataset: Dataset) -> Self:
        study, panel, length = dataset.study, dataset.trusted, len(dataset.panel.values)
        method, horizon = study.forecast_method, study.forecast_horizon(panel.calendar, length)
        history = _history(panel, dataset.regressors)
        times = history.times_until(length + horizon)
        settings = replace(_settings(study), methods=[method], horizon=horizon, last=None, refit_every=1)
        shares = None if times is None else _open_shares(study.series, panel, times[length:])
        return cls(replace(history, times=times, travel_times=panel.travel_times), settings, shares)

    @cached_property
    def key(self) -> str:
        history = self.history
        known = (
            history.values,
            history.times,
            history.regressors,
            history.travel_times,
            *(self.open_shares or ()),
        )
        digests = [array_digest(array) for each in known if each is not None for array in as_arrays(each)]
        labels = history.calendar, history.places
        return fingerprint(code_version(*MODEL_CODE), digests, labels, self.settings)


def _history(panel: Panel, regressors: np.ndarray | None) -> History:
    places = panel.origins, panel.destinations
    return History(panel.values, panel.times, panel.calendar, regressors, places=places)


def _settings(study: Study) -> Settings:
    return Settings(**study.backtest.model_dump(exclude_none=True))


def _open_shares(settings: SeriesSettings, panel: Panel, coming: Times) -> OpenShares:
    sides = panel.origins, panel.destinations
    spellings = Spellings(panel.origins + panel.destinations, settings.merge, ())
    closed = [np.zeros((len(coming), len(side))) for side in sides]
    for span in settings.closed:
        places = [spellings.name(label) or "" for label in span.places or ()]
        for shares, side in zip(closed, sides):
            shares += np.outer(
                span.share_of(coming, panel.calendar.period.end(coming)), np.isin(side, places or side)
            )
    return OpenShares(*(np.maximum(1 - shares, 0) for shares in closed))

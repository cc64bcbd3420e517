"""The inputs of the backtest and of the forecast, and the key that says whether a stored result fits them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from dmfm.checks.freshness import Dataset
from dmfm.estimation.sparse import as_arrays
from dmfm.evaluation.settings import Settings
from dmfm.models.history import History
from dmfm.pipeline.store import MODEL_CODE
from dmfm.runtime.files import array_digest, code_version, fingerprint


@dataclass(frozen=True, eq=False)
class ModelInputs:
    history: History
    settings: Settings

    @classmethod
    def of_backtest(cls, dataset: Dataset) -> Self:
        panel, settings = dataset.panel, Settings(**dataset.study.backtest.model_dump(exclude_none=True))
        regressors = None if dataset.regressors is None else dataset.regressors[: len(panel.values)]
        history = History(panel.values, panel.times, panel.calendar, regressors)
        return cls(replace(history, places=(panel.origins, panel.destinations)), settings)

    @classmethod
    def of_forecast(cls, dataset: Dataset) -> Self:
        study, length, past = dataset.study, len(dataset.panel.values), cls.of_backtest(dataset)
        method, horizon = study.forecast_method, study.forecast_horizon(dataset.panel.calendar, length)
        times = past.history.times_until(length + horizon)
        history = replace(
            past.history, times=times, regressors=dataset.regressors, travel_times=dataset.panel.travel_times
        )
        settings = replace(past.settings, methods=[method], horizon=horizon, last=None, refit_every=1)
        return cls(history, settings)

    @cached_property
    def key(self) -> str:
        history = self.history
        known = (history.values, history.times, history.regressors, history.travel_times)
        digests = [array_digest(array) for each in known if each is not None for array in as_arrays(each)]
        labels = self.history.calendar, self.history.places
        return fingerprint(code_version(*MODEL_CODE), digests, labels, self.settings)

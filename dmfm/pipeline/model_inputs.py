"""What the backtest and the forecast are each computed from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dmfm.evaluation.settings import Settings
from dmfm.ingest.regressors import read_regressors
from dmfm.models.history import History
from dmfm.panel import Panel
from dmfm.pipeline.attachments import regressors_file
from dmfm.pipeline.run import Run
from dmfm.runtime.files import array_digest, code_version, fingerprint
from dmfm.study.keys import Study

DEFAULT_METHOD = "DMFMX"
HORIZON_SHARE = 4  # a default horizon is at most one in this many periods


@dataclass(frozen=True, eq=False)
class ModelInputs:
    history: History
    settings: Settings
    warnings: list[str]

    @classmethod
    def of_backtest(cls, run: Run, panel: Panel) -> Self:
        history = _history(run, panel, ahead=0)
        return cls(history, _settings(run.study), _unknown_regressors(history, 0, "past"))

    @classmethod
    def of_forecast(cls, run: Run, panel: Panel) -> Self:
        study, length, settings = run.study, len(panel.values), _settings(run.study)
        usual_method = DEFAULT_METHOD if DEFAULT_METHOD in settings.methods else settings.methods[0]
        usual_horizon = max(1, min(panel.calendar.usual_horizon, length // HORIZON_SHARE))
        settings = replace(
            settings,
            methods=[study.forecast.method or usual_method],
            horizon=study.forecast.horizon or usual_horizon,
            last=None,
            refit_every=1,
        )
        history = _history(run, panel, ahead=settings.horizon)
        return cls(history, settings, _unknown_regressors(history, length, "forecast"))

    @cached_property
    def key(self) -> str:
        """A stored result with this key is current."""
        history = self.history
        arrays = [
            array_digest(a) for a in (history.values, history.times, history.regressors) if a is not None
        ]
        return fingerprint(code_version(), arrays, history.calendar, self.settings)


def _settings(study: Study) -> Settings:
    return Settings(**study.backtest.model_dump(exclude_none=True))


def _history(run: Run, panel: Panel, ahead: int) -> History:
    history = History(panel.values, panel.times, panel.calendar)
    if (times := history.times_until(len(panel.values) + ahead)) is None:
        return history
    path = regressors_file(run)
    return replace(
        history,
        times=times,
        regressors=read_regressors(run.study, path, times, panel.calendar) if path else None,
    )


def _unknown_regressors(history: History, start: int, which: str) -> list[str]:
    unknown = 0 if history.regressors is None else np.isnan(history.regressors[start:]).any(axis=1).sum()
    return [f"{unknown:,} {which} periods lack a regressor, so its mean stands in"] if unknown else []

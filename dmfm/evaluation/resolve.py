"""Build the models that a backtest's settings name, with ranks from the periods before the first cutoff."""

from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array, known_means
from dmfm.estimation.checks import as_ranks, default_ranks
from dmfm.estimation.ranks import select_ranks
from dmfm.evaluation.forecaster import Decomposition
from dmfm.evaluation.foreign import as_rolling_model
from dmfm.evaluation.settings import Settings
from dmfm.models.linear.specs import LinearModel
from dmfm.models.protocol import RollingModel
from dmfm.models.registry import BENCHMARK, method
from dmfm.models.validation import Ranks, cross_validated_ranks
from dmfm.series.history import History


class ResolvedModels(NamedTuple):
    models: dict[str, RollingModel]
    ranks: Ranks  # of the named methods; under "cv", of MFMLSE or else the first that has any
    validated: dict[str, Ranks]  # under "cv", each method's own


def resolve_models(settings: Settings, series: Decomposition, cutoff: int) -> ResolvedModels:
    ranks = _common_ranks(settings, series.detrended.values[:cutoff])
    validated = _validated(settings, series, cutoff) if _asks(settings, "cv") else {}
    return _built(settings, ranks, validated)


def resolve_sparse_models(settings: Settings, history: History) -> ResolvedModels:
    """Build the models for a sparse series. A rule for choosing the ranks gives the default ones."""
    shape = history.values.shape[1:]
    if settings.ranks is None or isinstance(settings.ranks, str):
        return _built(settings, default_ranks(shape), {})
    return _built(settings, as_ranks(settings.ranks, shape), {})


def _built(settings: Settings, ranks: Ranks, validated: dict[str, Ranks]) -> ResolvedModels:
    models: dict[str, RollingModel] = {}
    for entry in settings.methods:
        if isinstance(entry, str):
            models[entry] = _named(entry, settings, validated.get(entry, ranks))
        else:
            models[_free_name(entry, [*models, *settings.methods])] = as_rolling_model(entry)
    reported = validated.get(BENCHMARK) or next(iter(validated.values()), ranks)
    return ResolvedModels(models, reported, validated)


def _asks(settings: Settings, rule: str) -> bool:
    return isinstance(settings.ranks, str) and settings.ranks == rule


def _common_ranks(settings: Settings, training: Array) -> Ranks:
    if settings.ranks is None or _asks(settings, "cv"):
        return default_ranks(training.shape[1:])
    if _asks(settings, "auto"):
        return select_ranks(np.where(np.isnan(training), known_means(training), training))
    return as_ranks(settings.ranks, training.shape[1:])


def _validated(settings: Settings, series: Decomposition, cutoff: int) -> dict[str, Ranks]:
    """Cross-validate each method's ranks separately, as a VAR can afford far fewer factors than a MAR."""
    chosen = {}
    for name in (entry for entry in settings.methods if isinstance(entry, str)):
        build = partial(_named, name, settings)
        if (model := build((1, 1))) != build((2, 2)):
            history = series.detrended if model.detrended else series.counts
            chosen[name] = cross_validated_ranks(build, history.window(settings.window_start(cutoff), cutoff))
    return chosen


def _named(name: str, settings: Settings, ranks: Ranks) -> RollingModel:
    model = method(name, ranks)
    return replace(model, stable=True) if settings.stable and isinstance(model, LinearModel) else model


def _free_name(entry: Any, taken: list[Any]) -> str:
    """Name an object by its `alias` or its class, adding a number if that name is taken."""
    stem = str(getattr(entry, "alias", type(entry).__name__))
    names = (stem if copy == 1 else f"{stem}{copy}" for copy in count(1))
    return next(name for name in names if name not in taken)

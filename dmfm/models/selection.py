"""The settings of a backtest or a forecast, and the models that they choose for a series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, Literal, NamedTuple

import numpy as np

from dmfm.arrays import known_means
from dmfm.errors import InputError, require_count
from dmfm.estimation.checks import as_ranks, default_ranks
from dmfm.estimation.ranks import select_ranks
from dmfm.estimation.smoothing import ALPHA
from dmfm.forecast.record import recorded_cutoffs
from dmfm.forecast.rolling import Decomposition, RollingModel, window_start
from dmfm.models.calibrated import CountModel
from dmfm.models.foreign import as_rolling_model
from dmfm.models.linear.specs import LinearModel
from dmfm.models.network.model import is_sparse_network
from dmfm.models.own import OwnModel
from dmfm.models.registry import BENCHMARK, METHODS, PAPER_METHODS, SPARSE_BASELINE, method
from dmfm.models.validation import Ranks, cross_validated_ranks
from dmfm.series.counts import Counts
from dmfm.series.history import History

LEAST_HISTORY = 4
STUDY_METHODS = tuple(name for name in METHODS if name != SPARSE_BASELINE)  # for a study that names none
NEEDS_DENSE = "it needs a dense series; top in [series] gives it one, with the busiest places"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a backtest or forecast; see `backtest`. `methods=None` picks the series' defaults."""

    methods: Sequence[Any] | None = STUDY_METHODS
    last: int | None = None
    ranks: Sequence[int] | Literal["auto", "cv"] | None = None
    horizon: int = 1
    refit_every: int = 1
    window: int | None = None
    alpha: float | None = ALPHA
    stable: bool = False

    def __post_init__(self) -> None:
        for name in ("last", "horizon", "refit_every", "window"):
            if (value := getattr(self, name)) is not None:
                require_count(name, value, LEAST_HISTORY if name == "window" else 1)
        if self.alpha is not None and not 0 < self.alpha < 1:
            raise InputError(f"alpha is {self.alpha!r}; expected a number between 0 and 1, or None")
        if isinstance(self.methods, str) or (self.methods is not None and not self.methods):
            raise InputError(f"got methods {self.methods!r}; expected a list of names or models")


class Selection(NamedTuple):
    """The models that `select_models` built, with their ranks and the series split into trend and rest."""

    models: dict[str, RollingModel]  # by name, in the order given
    refusals: dict[str, str]  # why some of them cannot take this series
    series: Decomposition  # which has a trend only if a model needs one
    alpha: float | None  # of the scale on which the paper gives its errors
    ranks: Ranks  # of the named methods; under "cv", of MFMLSE or else the first that has any
    validated: dict[str, Ranks]  # under "cv", each method's own
    scores_trips: bool  # whether the methods also get a `NetworkLoss`, since most routes are empty


def select_models(settings: Settings, history: History, cutoff: int) -> Selection:
    """Build the models that the settings name. Ranks "auto" or "cv" use only the periods before `cutoff`.

    A sparse series is not detrended, so only models of counts can take it, with given or default ranks. It
    gets the seasonal mean beside them.
    """
    if not history.counts.is_sparse:
        return _selection(settings, settings.methods or tuple(PAPER_METHODS), history, cutoff)
    methods = [*(settings.methods or ["DMFMX"])]
    if settings.methods is STUDY_METHODS:
        methods.remove("SeasonalNaive")  # here the last season's counts alone are mostly chance
    methods += [] if SPARSE_BASELINE in _names(methods) else [SPARSE_BASELINE]
    plain = replace(settings, alpha=None, ranks=None if isinstance(settings.ranks, str) else settings.ranks)
    chosen = _selection(plain, methods, history, cutoff)
    others = (name for name, model in chosen.models.items() if not isinstance(unwrapped(model), CountModel))
    return chosen._replace(refusals=dict.fromkeys(others, NEEDS_DENSE))


def _selection(settings: Settings, methods: Sequence[Any], history: History, cutoff: int) -> Selection:
    rule = settings.ranks if isinstance(settings.ranks, str) else None
    unranked = _built(settings, methods, default_ranks(history.counts.shape[1:]), {})
    needs_trend = rule == "auto" or any(model.detrended for model in unranked.values())
    first = recorded_cutoffs(history.window(0, cutoff), settings.horizon, settings.window).start
    series = Decomposition.of(history, first, settings.alpha if needs_trend else None)
    ranks = _common_ranks(settings, rule, series.detrended.counts[:cutoff])
    validated = _validated(settings, _names(methods), series, cutoff) if rule == "cv" else {}
    reported = validated.get(BENCHMARK) or next(iter(validated.values()), ranks)
    models, scores_trips = (
        _built(settings, methods, ranks, validated),
        is_sparse_network(history.window(0, cutoff)),
    )
    return Selection(models, {}, series, settings.alpha, reported, validated, scores_trips)


def _names(methods: Sequence[Any]) -> list[str]:
    return [entry for entry in methods if isinstance(entry, str)]


def unwrapped(model: RollingModel) -> RollingModel:
    """Return the model itself, if this is one that was loaded from a file."""
    return model.model if isinstance(model, OwnModel) else model


def _built(
    settings: Settings, methods: Sequence[Any], ranks: Ranks, validated: dict[str, Ranks]
) -> dict[str, RollingModel]:
    models: dict[str, RollingModel] = {}
    for entry in methods:
        if isinstance(entry, str):
            models[entry] = _named(entry, settings, validated.get(entry, ranks))
        else:
            models[_free_name(entry, [*models, *methods])] = as_rolling_model(entry)
    return models


def _common_ranks(settings: Settings, rule: str | None, training: Counts) -> Ranks:
    if settings.ranks is None or rule == "cv":
        return default_ranks(training.shape[1:])
    if rule == "auto":
        values = training.dense()
        return select_ranks(np.where(np.isnan(values), known_means(values), values))
    return as_ranks(settings.ranks, training.shape[1:])


def _validated(settings: Settings, names: list[str], series: Decomposition, cutoff: int) -> dict[str, Ranks]:
    """Cross-validate each method's ranks separately, as a VAR can afford far fewer factors than a MAR."""
    chosen, start = {}, window_start(cutoff, settings.window)
    for name in names:
        build = partial(_named, name, settings)
        if (model := build((1, 1))) != build((2, 2)):
            history = series.detrended if model.detrended else series.history
            chosen[name] = cross_validated_ranks(build, history.window(start, cutoff))
    return chosen


def _named(name: str, settings: Settings, ranks: Ranks) -> RollingModel:
    model = method(name, ranks)
    return replace(model, stable=True) if settings.stable and isinstance(model, LinearModel) else model


def _free_name(entry: Any, taken: list[Any]) -> str:
    """Name an object by its `alias` or its class, adding a number if that name is taken."""
    stem = str(getattr(entry, "alias", type(entry).__name__))
    names = (stem if copy == 1 else f"{stem}{copy}" for copy in count(1))
    return next(name for name in names if name not in taken)
